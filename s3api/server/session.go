package server

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"runtime/debug"
	"time"

	"golang.org/x/net/http/httpguts"
)

// What a head that net/http parses is charged for each of its bytes and lines. Its bytes are copied
// by the parser, and then for the signature or for an error's message.
const (
	headByteCost = 6
	headLineCost = 160
)

// session serves the requests of one connection, one after the other.
type session struct {
	server *Server
	socket *conn
	stream net.Conn // the socket, or TLS over it
	secure *tls.ConnectionState
	peer   string

	limited io.LimitedReader // holds a head to MaxHeaderBytes
	reader  *bufio.Reader
	plain   plainHead
	body    body
	account Account
	upload  Upload
	response
}

func (s *Server) serve(socket *conn, secure *tls.Config) {
	defer socket.Close()
	e := &session{server: s, socket: socket, stream: socket, peer: socket.RemoteAddr().String()}
	e.session, e.upload.session, e.header, e.account.conn = e, e, http.Header{}, socket
	socket.await(time.Now(), evictionGrace, socket.owner.stall)
	if secure != nil {
		stream := tls.Server(socket, secure)
		if err := stream.Handshake(); err != nil {
			s.log.Debug("a TLS handshake failed", "client", e.peer, "error", err)
			return
		}
		e.stream, e.secure, socket.handshakeLeft = stream, new(stream.ConnectionState()), -1
		socket.await(time.Now(), evictionGrace, socket.owner.stall)
		defer stream.CloseWrite() //nolint:errcheck // the answers are out
	}
	e.limited.R, e.plain.blank = e.stream, *new(http.Request).WithContext(socket.ctx)
	e.reader = bufio.NewReader(&e.limited)
	for e.awaitRequest() && e.exchange() {
		socket.idle.Store(true)
		socket.answered.Add(1)
		if !socket.await(time.Now(), evictionGrace, IdleTimeout) || s.closing.Load() {
			return
		}
	}
}

// awaitRequest reports whether one has begun on a connection that is still ours.
func (e *session) awaitRequest() bool {
	e.limited.N = MaxHeaderBytes
	for {
		first, err := e.reader.Peek(1)
		if err != nil {
			return false
		}
		if first[0] != '\r' && first[0] != '\n' { // some clients end a body with a line break
			e.socket.idle.Store(false)
			return e.socket.setDue(notDue)
		}
		_, _ = e.reader.Discard(1) // it has been read
	}
}

// readRequest returns the next request, or the status that refuses it.
func (e *session) readRequest() (*http.Request, int) {
	if r := e.plain.read(e.reader); r != nil {
		return r, 0
	}
	e.socket.await(time.Now(), evictionGrace, e.socket.owner.stall)
	r, head, err := e.parseRequest()
	_, silent := errors.AsType[*net.OpError](err)
	switch {
	case !e.socket.setDue(notDue), errors.Is(err, errNoRoomForHead):
		return nil, http.StatusServiceUnavailable
	case err != nil && e.limited.N == 0:
		return nil, http.StatusRequestHeaderFieldsTooLarge
	case silent:
		return nil, http.StatusRequestTimeout
	case err != nil:
		return nil, http.StatusBadRequest
	case r.ProtoMajor != 1:
		return nil, http.StatusHTTPVersionNotSupported
	case r.Host == "" && r.ProtoMinor > 0, !httpguts.ValidHostHeader(r.Host):
		return nil, http.StatusBadRequest
	}
	// The parser has checked the values, but lets a name end in a space, which a proxy may read another way.
	for name := range r.Header {
		if !httpguts.ValidHeaderFieldName(name) {
			return nil, http.StatusBadRequest
		}
	}
	// A proxy may have seen the body end elsewhere, so what follows isn't taken for a request (RFC 9112, 6.1).
	if head = bytes.ToLower(head); bytes.Contains(head, []byte("\ntransfer-encoding:")) {
		if r.ProtoMinor == 0 {
			return nil, http.StatusBadRequest
		}
		r.Close = r.Close || bytes.Contains(head, []byte("\ncontent-length:"))
	}
	return r.WithContext(e.socket.ctx), 0
}

// parseRequest also returns the head as it was sent, because net/http drops the fields that it overrules.
func (e *session) parseRequest() (*http.Request, []byte, error) {
	arrived, _ := e.reader.Peek(e.reader.Buffered()) // it reads nothing
	head := &headRecorder{session: e}
	if !head.record(arrived) {
		return nil, nil, errNoRoomForHead
	}
	e.limited.R = head
	r, err := http.ReadRequest(e.reader)
	if e.limited.R = e.stream; head.refused {
		return nil, nil, errNoRoomForHead
	}
	return r, head.sent[:len(head.sent)-e.reader.Buffered()], err
}

var errNoRoomForHead = errors.New("there is no memory for the head")

// headRecorder keeps what is read of a head, and reserves its memory before the parser sees it.
type headRecorder struct {
	session *session
	sent    []byte
	refused bool
}

func (h *headRecorder) Read(p []byte) (int, error) {
	n, err := h.session.stream.Read(p)
	if !h.record(p[:n]) {
		return 0, errNoRoomForHead
	}
	return n, err
}

func (h *headRecorder) record(p []byte) bool {
	cost := headByteCost*len(p) + headLineCost*bytes.Count(p, []byte("\n"))
	if h.refused = h.refused || h.session.account.Reserve(int64(cost)) != nil; !h.refused {
		h.sent = append(h.sent, p...)
	}
	return !h.refused
}

// refuse answers a request that the handler can't be given, and ends the connection.
func (e *session) refuse(status int) bool {
	e.body, e.socket.unread = body{}, true
	e.begin(&http.Request{ProtoMajor: 1, ProtoMinor: 1, Close: true})
	message := http.StatusText(status)
	switch status {
	case http.StatusServiceUnavailable:
		message = busyMessage
	case http.StatusRequestHeaderFieldsTooLarge:
		message = fmt.Sprintf("A request's line and headers may have %d bytes at most.", MaxHeaderBytes)
	}
	http.Error(&e.response, message, status)
	return e.finish()
}

// forget lets go of all that the latest request held, since the connection may now be idle for minutes.
func (e *session) forget() {
	e.body = body{}
	e.plain.forget()
	e.account.close()
}

// exchange answers one request, and reports whether another may follow.
func (e *session) exchange() (again bool) {
	defer e.forget()
	r, refusal := e.readRequest()
	if r == nil {
		return e.refuse(refusal)
	}
	e.account.expectBody(r.ContentLength)
	// An upload waits for this before it holds anything else, and not in the middle of its body.
	if e.secure != nil && e.account.longBody && !e.socket.expectLargeRecords(large) {
		return e.refuse(http.StatusServiceUnavailable)
	}
	defer func() {
		if bug := recover(); bug != nil && bug != http.ErrAbortHandler { //nolint:errorlint // it is a panic's value
			e.server.log.Error("a request's handler failed", "client", e.peer, "panic", bug, "stack", string(debug.Stack()))
		}
		e.socket.unread = !e.body.ended && !e.body.stalled
	}()
	e.limited.N = math.MaxInt64
	e.body = body{
		source: r.Body, session: e, left: r.ContentLength, credit: minUploadCredit,
		ended: r.ContentLength == 0, awaited: ExpectsContinue(r),
	}
	r.RemoteAddr, r.TLS, r.Body = e.peer, e.secure, &e.body
	e.begin(r)
	e.server.handler.ServeHTTP(&e.response, r)
	if !e.finish() {
		return false
	}
	if !e.body.ended {
		_, _ = io.Copy(io.Discard, &e.body) // it is short; a failure leaves it unended
	}
	return e.body.ended
}

// ExpectsContinue reports whether a client waits to be asked for the body. As on Amazon, any other expectation is ignored.
func ExpectsContinue(r *http.Request) bool {
	return r.ProtoAtLeast(1, 1) && httpguts.HeaderValuesContainsToken(r.Header["Expect"], "100-continue")
}
