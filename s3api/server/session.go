package server

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"runtime/debug"
	"time"

	"golang.org/x/net/http/httpguts"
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
	response
}

func (s *Server) serve(socket *conn, secure *tls.Config) {
	defer socket.Close()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	e := &session{server: s, socket: socket, stream: socket, peer: socket.RemoteAddr().String()}
	e.session, e.header = e, http.Header{}
	socket.allow(time.Now(), socket.owner.stall)
	if secure != nil {
		stream := tls.Server(socket, secure)
		if err := stream.Handshake(); err != nil {
			s.log.Debug("a TLS handshake failed", "client", e.peer, "error", err)
			return
		}
		e.stream, e.secure = stream, new(stream.ConnectionState())
		defer stream.CloseWrite() //nolint:errcheck // the answers are out
	}
	e.limited.R, e.plain.request = e.stream, *new(http.Request).WithContext(ctx)
	e.reader = bufio.NewReader(&e.limited)
	for e.awaitRequest() && e.exchange(ctx) {
		now := time.Now()
		socket.allow(now, IdleTimeout)
		if socket.idleSince.Store(now.UnixNano()); s.closing.Load() {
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
			return e.socket.idleSince.Swap(busy) != evicted
		}
		_, _ = e.reader.Discard(1) // it has been read
	}
}

// readRequest returns the next request, or the status that refuses it.
func (e *session) readRequest(ctx context.Context) (*http.Request, int) {
	if r := e.plain.read(e.reader); r != nil {
		return r, 0
	}
	e.socket.allow(time.Now(), e.socket.owner.stall)
	r, head, err := e.parseRequest()
	_, silent := errors.AsType[*net.OpError](err)
	switch {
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
	return r.WithContext(ctx), 0
}

// parseRequest also returns the head as it was sent, because net/http drops the fields that it overrules.
func (e *session) parseRequest() (*http.Request, []byte, error) {
	arrived, _ := e.reader.Peek(e.reader.Buffered()) // it reads nothing
	sent := bytes.NewBuffer(bytes.Clone(arrived))
	e.limited.R = io.TeeReader(e.stream, sent)
	r, err := http.ReadRequest(e.reader)
	e.limited.R = e.stream
	return r, sent.Bytes()[:sent.Len()-e.reader.Buffered()], err
}

// exchange answers one request, and reports whether another may follow.
func (e *session) exchange(ctx context.Context) (again bool) {
	r, refusal := e.readRequest(ctx)
	if r == nil {
		e.body, e.socket.unread = body{}, true
		e.begin(&http.Request{ProtoMajor: 1, ProtoMinor: 1, Close: true})
		http.Error(&e.response, http.StatusText(refusal), refusal)
		return e.finish()
	}
	defer func() {
		if bug := recover(); bug != nil && bug != http.ErrAbortHandler { //nolint:errorlint // it is a panic's value
			e.server.log.Error("a request's handler failed", "client", e.peer, "panic", bug, "stack", string(debug.Stack()))
		}
		e.socket.unread = !e.body.ended && !e.body.stalled
	}()
	e.limited.N = math.MaxInt64
	e.body = body{source: r.Body, session: e, left: r.ContentLength, ended: r.ContentLength == 0, awaited: ExpectsContinue(r)}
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
