package forward

import (
	"io"
	"net/http"
	"strconv"

	"github.com/basaltstore/basalt/s3api/server"
)

const noLength = -1

// remoteBody is a request's body as the head's handler reads it. The node is asked for it only by the first read,
// so a request that is refused before that costs no transfer, and its client is sent no 100 Continue.
type remoteBody struct {
	served  *served
	local   bool   // it came with the request
	arrived string // what is left of such a body

	asked bool
	left  int   // of the current frame
	last  bool  // no frame follows that one
	err   error // the client's failure, or the connection's
	lost  error // the connection's failure
}

func (b *remoteBody) Close() error { return nil }

// Read reports the body's end along with its last bytes, as a server's own body does.
func (b *remoteBody) Read(p []byte) (n int, err error) {
	switch {
	case b.local:
		n = copy(p, b.arrived)
		if b.arrived = b.arrived[n:]; b.arrived == "" {
			return n, io.EOF
		}
		return n, nil
	case b.served.answer.status != 0 && (!b.last || b.left > 0):
		return 0, http.ErrBodyReadAfterClose
	case !b.asked:
		b.asked = true
		b.note(b.served.answer.signal(kindWantBody))
	}
	for b.err == nil && b.left == 0 && !b.last {
		b.note(b.nextFrame())
	}
	if b.err == nil && b.left > 0 {
		n, err = b.served.in.Read(p[:min(len(p), b.left)])
		b.left -= n
		b.note(err)
	}
	if b.err == nil && b.left == 0 && b.last {
		return n, io.EOF
	}
	return n, b.err
}

// note records a failure of the connection, which must never pass for the body's end.
func (b *remoteBody) note(err error) {
	if err != nil {
		b.err, b.lost = errBodyCut(), err
	}
}

func (b *remoteBody) nextFrame() error {
	switch k, length, err := b.served.next(); {
	case err != nil:
		return err
	case k == kindData || k == kindLastData:
		b.left, b.last = length, k == kindLastData
		return nil
	case k == kindBodyFailed:
		payload, err := b.served.payload(length)
		b.err, b.last = decodeBodyFailure(payload), true
		return err
	default:
		return unexpected(k)
	}
}

// underWay reports whether some of the body has been asked for and not read.
func (b *remoteBody) underWay() bool { return b.asked && (!b.last || b.left > 0) }

// drain skips what the handler left unread. A node that hadn't sent all of it closes the connection instead.
func (b *remoteBody) drain() error {
	for b.lost == nil && b.underWay() {
		if b.left == 0 {
			b.note(b.nextFrame())
			continue
		}
		_, err := b.served.in.Discard(b.left)
		b.left = 0
		b.note(err)
	}
	return b.lost
}

// remoteWriter is the http.ResponseWriter of the head's handler.
type remoteWriter struct {
	served   *served
	header   http.Header
	status   int
	declared int64 // the Content-Length, or noLength
	written  int64
	line     *line // nil unless the handler has asked for a direct transfer
	err      error
}

// Account is what server.AccountOf calls.
func (w *remoteWriter) Account() *server.Account { return w.served.guest.Account() }

func (w *remoteWriter) Header() http.Header { return w.header }

func (w *remoteWriter) signal(k kind) error {
	if w.err == nil {
		w.err = w.served.signal(k)
	}
	return w.err
}

func (w *remoteWriter) WriteHeader(status int) {
	switch {
	case w.status != 0:
	case status >= http.StatusOK:
		w.status = status
		if values := w.header["Content-Length"]; len(values) > 0 {
			if length, err := strconv.ParseUint(values[0], 10, 63); err == nil {
				w.declared = int64(length)
			}
		}
		w.served.putEncoded(kindAnswer, func(b []byte) []byte { return appendAnswer(b, status, w.header) })
	case status == http.StatusContinue && !w.served.body.asked:
		_ = w.signal(kindContinue) // the next write reports it
	}
}

func (w *remoteWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case w.served.request.Method == http.MethodHead || w.status == http.StatusNoContent || w.status == http.StatusNotModified:
		return len(p), w.err
	case w.declared != noLength && w.written+int64(len(p)) > w.declared:
		return 0, http.ErrContentLength
	}
	for rest := p; len(rest) > 0 && w.err == nil; {
		n := min(len(rest), maxDataBytes)
		w.err, rest = w.served.putBytes(kindData, rest[:n]), rest[n:]
	}
	if w.err != nil {
		return 0, w.err
	}
	w.written += int64(len(p))
	return len(p), nil
}

// FlushError is what http.ResponseController calls.
func (w *remoteWriter) FlushError() error {
	w.WriteHeader(http.StatusOK)
	return w.signal(kindFlush)
}

// Flush implements http.Flusher.
func (w *remoteWriter) Flush() { _ = w.FlushError() } // the next write reports it

// awaitRoom returns once the client can take another piece of the answer, or a node that sends it has something to ask.
func (w *remoteWriter) awaitRoom() error {
	if w.line != nil {
		_, err := w.served.in.Peek(1)
		return err
	}
	if !w.served.body.underWay() && w.signal(kindAskRoom) == nil {
		w.err = w.served.expect(kindRoom)
	}
	return w.err
}
