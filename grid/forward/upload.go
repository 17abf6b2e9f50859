package forward

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/s3api/server"
)

// maxTakenBytes is how much of a read's body is kept so that it can be repeated. It is the most that a Select may have.
const maxTakenBytes = 2 << 20

// upload sends the client's body until that ends, the head answers or the connection fails. The next frame, or
// the failure to read one, tells which it was.
func (x *exchange) upload() {
	c, client, watched := x.conn, server.UploadOf(x.w), make(chan struct{})
	go func() {
		defer close(watched)
		_, _ = c.in.Peek(1) // an error is met again by the next read
		client.Interrupt()
		_ = c.conn.SetWriteDeadline(time.Now()) // on a closed connection the write fails as well
	}()
	if x.sendBody() != nil {
		x.spoiled = true
	}
	<-watched
	client.Resume()
	_ = c.conn.SetWriteDeadline(time.Time{}) // likewise
}

func (x *exchange) sendBody() error {
	if err := x.reservePiece(); err != nil {
		return x.sendBodyFailure(err)
	}
	p := x.node.pieces.Get().(*piece)
	defer x.node.pieces.Put(p)
	for earlier := x.taken; ; {
		data := p[frameHeaderBytes:]
		n, err := copy(data, earlier), error(nil)
		if earlier = earlier[n:]; n == 0 {
			n, err = x.r.Body.Read(data)
			x.remember(data[:n])
		}
		k := kindData
		if errors.Is(err, io.EOF) {
			k = kindLastData
		}
		appendFrameHeader(p[:0], k, n)
		if _, err := x.conn.conn.Write(p[:frameHeaderBytes+n]); err != nil || k == kindLastData {
			return err
		}
		if errors.Is(err, server.ErrInterrupted) {
			return err
		} else if err != nil {
			return x.sendBodyFailure(err)
		}
	}
}

func (x *exchange) sendBodyFailure(cause error) error {
	x.conn.putEncoded(kindBodyFailed, func(b []byte) []byte { return appendBodyFailure(b, cause) })
	return x.conn.send()
}

// remember keeps a piece of the body for another attempt, or else rules that out.
func (x *exchange) remember(data []byte) {
	x.repeatable = x.repeatable && len(x.taken)+len(data) <= maxTakenBytes && x.account.Reserve(2*int64(len(data))) == nil
	if x.repeatable {
		x.taken = append(x.taken, data...)
	}
}

// serveLocally serves a request that was held, or passed on in vain, until this node became the head.
func (x *exchange) serveLocally(handler http.Handler) {
	if len(x.taken) > 0 {
		x.r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(x.taken), x.r.Body))
	}
	handler.ServeHTTP(x.w, x.r)
}
