package link

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// The bounds of a call's request or reply.
const (
	maxCallBytes      = 8 << 20
	maxAnonymousBytes = 16 << 10 // of a request without a certificate
	idleTimeout       = 30 * time.Second
)

type peerKey struct{}

// PeerOf returns who sent a request to a handler of HandleHTTP, given the request's context.
func PeerOf(ctx context.Context) Peer {
	peer, _ := ctx.Value(peerKey{}).(Peer)
	return peer
}

// HandleHTTP serves HTTP/1.1 as a service.
func (s *Server) HandleHTTP(name Service, audience Audience, handler http.Handler) {
	s.Handle(name, audience, func(ctx context.Context, conn *Conn) {
		one := &listener{name: name, conns: make(chan *Conn, 1), withdraw: func() {}}
		one.open, one.close = context.WithCancel(context.Background())
		one.conns <- conn
		server := &http.Server{
			Handler: handler, MaxHeaderBytes: 16 << 10, ReadHeaderTimeout: s.options.Handshake, IdleTimeout: 2 * idleTimeout,
			ErrorLog:    slog.NewLogLogger(s.options.Log.Handler(), slog.LevelWarn),
			BaseContext: func(net.Listener) context.Context { return context.WithValue(ctx, peerKey{}, conn.Peer) },
			ConnState: func(_ net.Conn, state http.ConnState) {
				if state == http.StateClosed {
					one.close()
				}
			},
		}
		defer context.AfterFunc(ctx, func() { one.close() })()
		_ = server.Serve(one) // It ends with its one connection.
	})
}

// Answer returns a handler that takes a request in JSON, and replies in JSON or with an error's text.
func Answer[Request, Reply any](answer func(context.Context, Peer, Request) (Reply, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		peer, limit := PeerOf(r.Context()), int64(maxCallBytes)
		if peer.Role == "" {
			limit = maxAnonymousBytes
		}
		var request Request
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
		if err == nil {
			err = json.Unmarshal(body, &request)
		}
		if err != nil {
			http.Error(w, "the request is malformed: "+err.Error(), http.StatusBadRequest)
			return
		}
		reply, err := answer(r.Context(), peer, request)
		if err == nil {
			body, err = json.Marshal(reply)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Write(body)
	})
}

// RemoteError is the error with which a node answered a call.
type RemoteError struct{ Message string }

func (e *RemoteError) Error() string { return e.Message }

// Client makes calls to one service, of any node, and keeps a few connections open.
type Client struct{ transport *http.Transport }

// Client returns a client for a service of HandleHTTP.
func (d *Dialer) Client(service Service) *Client {
	dial := d.For(service)
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			node, _, _ := net.SplitHostPort(address)
			return dial(ctx, node)
		},
		DisableCompression: true, IdleConnTimeout: idleTimeout, MaxIdleConnsPerHost: 4, MaxResponseHeaderBytes: 16 << 10,
	}
	return &Client{transport}
}

// RoundTrip sends a request for "http://NODE/PATH".
func (c *Client) RoundTrip(r *http.Request) (*http.Response, error) { return c.transport.RoundTrip(r) }

// Close closes the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Call posts a request to a path of a node, and decodes the reply. If the node answers with an error, that is
// a *RemoteError. After any other error the call may have taken effect. Only the context bounds the wait.
func Call[Reply, Request any](ctx context.Context, c *Client, node, path string, request Request) (reply Reply, _ error) {
	body, err := json.Marshal(request)
	if err != nil {
		return reply, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+node+path, bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	response, err := c.RoundTrip(r)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxCallBytes+1)); err != nil {
		return reply, err
	}
	if len(body) > maxCallBytes {
		return reply, fmt.Errorf("the reply to %s has more than %d bytes", path, maxCallBytes)
	}
	if response.StatusCode != http.StatusOK {
		return reply, &RemoteError{printable(string(body))}
	}
	err = json.Unmarshal(body, &reply)
	return reply, err
}
