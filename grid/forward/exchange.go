package forward

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/server"
)

// pieceBytes is how much of a long body a node moves at once.
const pieceBytes = 64 << 10

type piece [pieceBytes]byte

// errAborted ends an answer that the head's handler or the client has broken off.
var errAborted = errors.New("the answer was broken off")

// exchange is the node's side of one request, over all the attempts to pass it on.
type exchange struct {
	node    *Node
	w       http.ResponseWriter
	r       *http.Request
	account *server.Account
	purpose purpose
	envelope
	body       []byte // the whole body, if it travels with the request; r.Body still has it too
	repeatable bool   // it may be sent again even if it may have been carried out
	probe      bool   // it is a health check, which isn't held
	hold       time.Duration
	deadline   time.Time // for finding a head that takes it
	renewed    bool      // the deadline has had its one extension

	taken    []byte // what has been read from r.Body, while the request is repeatable
	reserved int64  // for a piece
	begun    bool   // the answer has been handed to w

	// These are about the current attempt.
	session *session
	conn    *connection
	answer  string // the head's answer frame, which is held back until more follows
	spoiled bool   // the connection can carry no other request
}

// attempt passes the request on once. It reports whether that failed in a way that permits another attempt.
func (x *exchange) attempt(s *session) (again bool, err error) {
	c, err := s.take(x.r.Context(), x.purpose, x.account, x.deadline)
	if err != nil {
		_, busy := errors.AsType[*s3err.Error](err)
		return !busy, err
	}
	x.session, x.conn, x.answer, x.spoiled = s, c, "", x.purpose != forS3
	sent, err := x.converse()
	sound := err == nil || errors.Is(err, errNotHead)
	if sound && !x.spoiled && s.keep(c, x.account) {
		return err != nil, err
	}
	x.account.Release(wireBytes)
	_, declined := errors.AsType[*declinedError](err)
	aborted := errors.Is(err, errAborted)
	if sound || aborted || x.r.Context().Err() != nil {
		c.discard()
	} else {
		s.fail(c)
	}
	switch {
	case err == nil:
		return false, nil
	case aborted || x.begun:
		panic(http.ErrAbortHandler) // only a broken connection can tell the client
	case !sent || declined:
		return true, err
	case x.repeatable:
		// The time for which a live head worked on the request doesn't count as holding it.
		if renewed := s.heard.Load().Add(x.hold); !x.renewed && !x.probe && renewed.After(x.deadline) {
			x.deadline = renewed
		}
		x.renewed = true
		return true, err
	default:
		return false, errInDoubt
	}
}

// converse sends the request and relays the answer. If sent is false, the head can't have the whole request.
func (x *exchange) converse() (sent bool, err error) {
	c := x.conn
	stop := context.AfterFunc(x.r.Context(), c.abort)
	defer func() { x.spoiled = !stop() || x.spoiled }()
	if x.probe {
		c.limit(x.deadline)
		defer c.limit(time.Time{})
	}
	c.putEncoded(kindRequest, func(b []byte) []byte { return append(appendRequest(b, x.r, x.envelope), x.body...) })
	if err := c.send(); err != nil {
		return false, err
	}
	for first := true; ; first = false {
		k, length, err := c.next()
		switch {
		case err != nil:
		case k == kindDeclined && first:
			err = c.declined(length)
		case k == kindNotHead && first:
			err = errNotHead
		case k == kindEnd:
			return true, x.begin()
		default:
			err = x.relay(k, length)
		}
		if err != nil {
			return true, err
		}
	}
}

// relay does what a frame says that the head's handler did.
func (x *exchange) relay(k kind, length int) (err error) {
	switch answered := x.answer != ""; {
	case k == kindContinue && !answered:
		x.w.WriteHeader(http.StatusContinue)
	case k == kindWantBody && !answered && !x.hasBody:
		x.upload()
	case k == kindTransfer && !answered && x.direct:
		err = x.transfer(length)
	case k == kindAnswer && !answered:
		if length > bufferBytes {
			x.account.Charge(3 * int64(length)) // as it was read, as a string, and in the server's buffer
		}
		x.answer, err = x.conn.payload(length)
	case k == kindData:
		err = x.download(length)
	case k == kindFlush:
		if err = x.begin(); err == nil && http.NewResponseController(x.w).Flush() != nil {
			err = errAborted
		}
	case k == kindAskRoom:
		if x.account.AwaitClient(x.reserved) != nil {
			return errAborted
		}
		err = x.conn.signal(kindRoom)
	case k == kindAbort:
		err = errAborted
	default:
		err = unexpected(k)
	}
	return err
}

// begin hands the answer's head to the server, after which the request can't be repeated.
func (x *exchange) begin() error {
	if x.begun {
		return nil
	}
	header := x.w.Header()
	preset := len(header) > 0 // by a handler around this one, whose fields the head's replace
	if preset {
		header = http.Header{}
	}
	status, err := decodeAnswer(x.answer, header)
	if err != nil {
		clear(header)
		return err
	}
	if preset {
		maps.Copy(x.w.Header(), header)
	}
	if len(x.body) > 0 {
		_, _ = io.Copy(io.Discard, x.r.Body) // it has arrived
	}
	x.begun = true
	x.w.WriteHeader(status)
	return nil
}

// download relays a frame of the answer's body.
func (x *exchange) download(length int) error {
	in := x.conn.in
	if length <= bufferBytes {
		data, err := in.Peek(length)
		if err == nil {
			err = x.write(data)
		}
		_, _ = in.Discard(len(data)) // it has arrived
		return err
	}
	if x.reservePiece() != nil {
		x.account.Charge(pieceBytes) // a download that the head has begun isn't cut off for memory
		x.reserved = pieceBytes
	}
	p := x.node.pieces.Get().(*piece)
	defer x.node.pieces.Put(p)
	for length > 0 {
		n, err := io.ReadFull(in, p[:min(length, pieceBytes)])
		if err == nil {
			err = x.write(p[:n])
		}
		if length -= n; err != nil {
			return err
		}
	}
	return nil
}

func (x *exchange) write(data []byte) error {
	if err := x.begin(); err != nil {
		return err
	}
	if _, err := x.w.Write(data); err != nil {
		return errAborted
	}
	return nil
}

func (x *exchange) reservePiece() error {
	err := x.account.Reserve(pieceBytes - x.reserved)
	if err == nil {
		x.reserved = pieceBytes
	}
	return err
}
