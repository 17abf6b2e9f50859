// Package server runs the listeners: HTTP/1.1 with and without TLS, under limits on connections,
// headers, slow clients and the memory that all clients hold together.
//
// net/http parses all but the plainest requests, but its server isn't used. That starts a goroutine for
// each request to watch the socket, sends a head and a large body in separate writes, and refuses
// expectations that Amazon ignores. So a request's context doesn't
// end when its client goes: a read or write fails instead. A handler must not keep a request or its
// header, which are used again.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// The limits that apply unless Config has others, and those that are fixed.
const (
	DefaultMaxConnections = 4096
	DefaultMemoryBytes    = 160 << 20
	DefaultStallTimeout   = 30 * time.Second

	// MinProgressBytes is what a client must send or take in each stall timeout for which it is awaited.
	MinProgressBytes = 16 << 10
	// MaxHeaderBytes leaves room for 24 KiB of metadata in RFC 2047's encoding, and for signing its names.
	MaxHeaderBytes = 128 << 10
	IdleTimeout    = 10 * time.Minute

	acceptPause  = time.Second
	shutdownPoll = 5 * time.Millisecond
)

// Config says where and how to listen. Either address may be empty.
type Config struct {
	Address        string
	TLSAddress     string
	TLS            *tls.Config // for TLSAddress
	MaxConnections int
	MemoryBytes    int64 // for all connections and their requests; see Account
	StallTimeout   time.Duration
	Logger         *slog.Logger
}

// Server is a set of bound listeners.
type Server struct {
	handler     http.Handler
	log         *slog.Logger
	plain, tls  *net.TCPListener
	secure      *tls.Config
	connections *connections

	closing atomic.Bool
	closed  chan struct{}
	// ctx is every request's. It ends when they are cut off.
	ctx    context.Context
	cutOff context.CancelFunc
}

// Listen binds the addresses. Nothing is answered until Serve.
func Listen(config Config, handler http.Handler) (s *Server, err error) {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	s = &Server{
		handler: handler, log: config.Logger, closed: make(chan struct{}), secure: config.TLS,
		connections: newConnections(cmp.Or(config.MaxConnections, DefaultMaxConnections),
			cmp.Or(config.MemoryBytes, DefaultMemoryBytes), cmp.Or(config.StallTimeout, DefaultStallTimeout)),
	}
	if s.tls, err = listen(config.TLSAddress); err == nil {
		s.plain, err = listen(config.Address)
	}
	if err != nil {
		s.stopListening()
		return nil, fmt.Errorf("S3 can't listen: %w", err)
	}
	s.ctx, s.cutOff = context.WithCancel(context.Background())
	return s, nil
}

func listen(address string) (*net.TCPListener, error) {
	if address == "" {
		return nil, nil
	}
	local, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	return net.ListenTCP("tcp", local)
}

func (s *Server) stopListening() {
	if s.closing.Swap(true) {
		return
	}
	close(s.closed)
	for _, l := range []*net.TCPListener{s.plain, s.tls} {
		if l != nil {
			_ = l.Close() // it fails only if it is closed already
		}
	}
}

// Serve answers requests until Shutdown begins.
func (s *Server) Serve() {
	go s.connections.arbitrate(s.ctx)
	var accepting sync.WaitGroup
	accepting.Go(func() { s.accept(s.plain, nil) })
	s.accept(s.tls, s.secure)
	accepting.Wait()
}

func (s *Server) accept(l *net.TCPListener, secure *tls.Config) {
	for l != nil && !s.closing.Load() {
		socket, err := l.AcceptTCP()
		if err != nil {
			if !s.closing.Load() { // such as a lack of descriptors, which passes
				s.log.Warn("could not accept a connection", "error", err)
				time.Sleep(acceptPause)
			}
			continue
		}
		c, bytes := newConn(s.ctx, socket, s.connections, secure != nil), int64(connectionBytes)
		if c.secure {
			bytes += tlsBytes
		}
		switch {
		case !s.connections.admit(c, s.closed):
			c.abort()
		case s.closing.Load() || !c.reserve(bytes, small):
			_ = c.Close() // it never fails
		default:
			go s.serve(c, secure)
		}
	}
}

// Shutdown stops listening and waits for the requests in flight. When ctx ends it cuts them off.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.cutOff()
	s.stopListening()
	for {
		// An idle guest begins no more requests, and stays so that it can say so.
		open := slices.DeleteFunc(s.connections.all(), func(c *conn) bool { return c.guest != nil && c.idle.Load() })
		for _, c := range open {
			// A request that begins clears idle and then changes due, so they are read the other way round.
			if due := time.Duration(c.due.Load()); ctx.Err() != nil {
				c.abort()
			} else if c.idle.Load() {
				c.evict(due)
			}
		}
		if len(open) == 0 {
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		time.Sleep(shutdownPoll)
	}
}

// Drain waits for the requests that are in flight now, and goes on serving others. When ctx ends it cuts those off.
func (s *Server) Drain(ctx context.Context) error {
	busy := map[*conn]uint64{}
	for _, c := range s.connections.all() {
		if answered := c.answered.Load(); !c.idle.Load() {
			busy[c] = answered
		}
	}
	for ; len(busy) > 0; time.Sleep(shutdownPoll) {
		for c, answered := range busy {
			if c.answered.Load() != answered {
				delete(busy, c)
			} else if ctx.Err() != nil {
				c.abort()
			}
		}
	}
	return ctx.Err()
}

// Address returns the bound address of plain HTTP, or "".
func (s *Server) Address() string { return addressOf(s.plain) }

// TLSAddress returns the bound address of TLS, or "".
func (s *Server) TLSAddress() string { return addressOf(s.tls) }

func addressOf(l *net.TCPListener) string {
	if l == nil {
		return ""
	}
	return l.Addr().String()
}
