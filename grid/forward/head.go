package forward

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"runtime/debug"
	"sync"
	"time"

	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/s3api/server"
)

const (
	// stackBytes is for the goroutine that serves a connection, and its state.
	stackBytes = 16 << 10
	// headByteCost is what a long head is charged for each byte: its copies, and a map's entry for every few.
	headByteCost = 24
	// maxKeptFields is the most that a header may have held if it is used again, since a map never shrinks.
	maxKeptFields = 32
	// silentNodeFactor is how much more patience the head has than a node, which should be the one to give up.
	silentNodeFactor = 3

	stopping = "this node is stopping"
)

// Head serves the requests that other nodes pass on. Every node runs one, which declines them while its Route
// has no handler of its own.
type Head struct {
	route    Route
	server   *server.Server
	settings Settings

	mu       sync.Mutex
	sessions map[sessionKey]context.Context // each ends with its connection for pings
}

type sessionKey struct {
	node string
	id   uint64
}

// NewHead returns a head whose S3 requests count among a server's: they share its limits on connections and memory,
// and its Drain and Shutdown wait for them. The server needs no address, but its Serve must have been called.
func NewHead(route Route, s3 *server.Server, settings Settings) *Head {
	return &Head{route: route, server: s3, settings: settings.withDefaults(), sessions: map[sessionKey]context.Context{}}
}

// Serve serves a connection until it or the context ends, and closes it. The caller has verified that it comes from
// the named node, whose word on clients' addresses and admins' names is believed.
func (h *Head) Serve(ctx context.Context, conn net.Conn, node string) {
	w := newWire(conn)
	defer w.close()
	defer context.AfterFunc(ctx, w.close)()
	if err := h.serve(ctx, w, node); errors.Is(err, errProtocol) {
		h.settings.Log.Warn("closed a connection on which a node passes on requests", "node", node, "error", err)
	}
}

func (h *Head) serve(ctx context.Context, w *wire, node string) error {
	w.limit(time.Now().Add(silentNodeFactor * h.settings.Silence))
	k, length, err := w.next()
	if err != nil {
		return err
	} else if k != kindHello {
		return unexpected(k)
	}
	payload, err := w.payload(length)
	if err != nil {
		return err
	}
	greeting, err := decodeHello(payload)
	if err != nil {
		return errors.Join(err, w.decline(err.Error()))
	}
	key := sessionKey{node, greeting.session}
	if greeting.purpose == forPings {
		return h.answerPings(ctx, w, key)
	}
	h.mu.Lock()
	session := h.sessions[key]
	h.mu.Unlock()
	if session == nil {
		return w.decline("the session has ended")
	}
	w.limit(time.Time{})
	defer context.AfterFunc(session, w.close)()
	if greeting.purpose == forAdmin {
		return h.serveAdmin(session, w, node)
	}
	return h.serveS3(session, w)
}

// answerPings keeps a session alive.
func (h *Head) answerPings(ctx context.Context, w *wire, key sessionKey) (err error) {
	session, end := context.WithCancel(ctx)
	defer end()
	h.mu.Lock()
	h.sessions[key] = session
	h.mu.Unlock()
	defer func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.sessions, key)
	}()
	for err == nil {
		w.limit(time.Now().Add(silentNodeFactor * h.settings.Silence))
		if h.server.Crowded() {
			w.put(kindCrowded)
		}
		if err = w.signal(kindPong); err == nil {
			err = w.expect(kindPing)
		}
	}
	return err
}

// served is the head's side of a connection for requests.
type served struct {
	*wire
	settings Settings
	guest    *server.Guest // nil for the admin's requests
	lender   direct.Lender // nil unless the current request may have a direct transfer

	blank   http.Request // has only the context
	request http.Request
	header  http.Header
	secure  tls.ConnectionState
	body    remoteBody
	answer  remoteWriter
}

func (h *Head) serveS3(session context.Context, w *wire) error {
	s := &served{wire: w, settings: h.settings}
	if s.guest = h.server.Admit(session, wireBytes+stackBytes, s.answer.awaitRoom); s.guest == nil {
		return w.decline("this node is stopping, or has no room for another connection")
	}
	defer s.guest.Close()
	// The deadline ends whatever waits on the connection, and leaves it open for a last word.
	defer context.AfterFunc(s.guest.Context(), func() { w.limit(time.Now()) })()
	s.blank = *new(http.Request).WithContext(s.guest.Context())
	err := w.signal(kindPong)
	for err == nil {
		var length int
		if length, err = s.awaitRequest(); err != nil {
			// A request may be on its way, and the node can send it again only if it knows that it wasn't begun.
			w.limit(time.Now().Add(h.settings.pingInterval()))
			return errors.Join(err, w.decline(stopping))
		}
		err = h.exchange(s, length)
	}
	return err
}

// awaitRequest returns the length of the next request's frame.
func (s *served) awaitRequest() (int, error) {
	for {
		k, length, err := s.next()
		if err != nil || k == kindRequest {
			return length, err
		} else if k != kindPing {
			return 0, unexpected(k)
		}
		if err := s.signal(kindPong); err != nil {
			return 0, err
		}
	}
}

// exchange answers or declines one S3 request.
func (h *Head) exchange(s *served, length int) error {
	open := s.guest.Begin()
	defer s.guest.End()
	defer s.forget()
	target, _ := h.route.Current()
	var refusal string
	switch {
	case !open:
		refusal = stopping
	case target.S3 == nil:
		if _, err := s.in.Discard(length); err != nil {
			return err
		}
		return s.signal(kindNotHead)
	case length > maxHeadBytes:
		return fmt.Errorf("%w: a request has %d bytes", errProtocol, length)
	case length > bufferBytes && s.guest.Account().Reserve(headByteCost*int64(length)) != nil:
		refusal = "this node has no memory for the request"
	}
	if refusal != "" {
		if _, err := s.in.Discard(length); err != nil {
			return err
		}
		return s.decline(refusal)
	}
	if e, err := s.readRequest(length); err != nil {
		return err
	} else if e.direct {
		s.lender = target.Lender
	}
	s.guest.ExpectBody(s.request.ContentLength)
	if err := s.run(target.S3, &s.request); err != nil {
		return err
	}
	if l := s.answer.line; l != nil && (l.err != nil || l.left > 0) {
		return cmp.Or(l.err, errMalformed)
	}
	// Closing with bytes unread would reset the connection, and the node might lose the answer.
	return s.body.drain()
}

func (s *served) readRequest(length int) (envelope, error) {
	payload, err := s.payload(length)
	if err != nil {
		return envelope{}, err
	}
	s.request, s.header = s.blank, emptied(s.header)
	s.request.Header, s.request.Body = s.header, &s.body
	e, body, err := decodeRequest(payload, &s.request, &s.secure)
	s.body = remoteBody{served: s, arrived: body, local: e.hasBody}
	s.answer = remoteWriter{served: s, header: emptied(s.answer.header), declared: noLength}
	return e, err
}

// forget lets go of the latest request, since the connection may now be idle.
func (s *served) forget() {
	s.request, s.header, s.secure, s.body = s.blank, emptied(s.header), tls.ConnectionState{}, remoteBody{}
	s.answer.header, s.lender = emptied(s.answer.header), nil
}

func emptied(header http.Header) http.Header {
	if header == nil || len(header) > maxKeptFields {
		return http.Header{}
	}
	clear(header)
	return header
}

// run calls a handler, and ends its answer.
func (s *served) run(handler http.Handler, r *http.Request) (err error) {
	defer func() {
		last, bug := kindAbort, recover()
		if bug == nil {
			last = kindEnd
			s.answer.WriteHeader(http.StatusOK)
		} else if bug != http.ErrAbortHandler { //nolint:errorlint // it is a panic's value
			s.settings.Log.Error("a request's handler failed", "client", r.RemoteAddr, "panic", bug, "stack", string(debug.Stack()))
		}
		// What a handler says once it has been cut off is no answer. Without one, the node can repeat a read.
		if err = r.Context().Err(); err == nil {
			err = s.answer.signal(last)
		}
	}()
	handler.ServeHTTP(&s.answer, r)
	return nil
}
