// Package server runs the listeners: HTTP/1.1 with and without TLS, under limits on connections,
// headers, slow clients and the memory that all clients hold together.
//
// net/http parses all but the plainest requests, but its server isn't used. That starts a goroutine for
// each request to watch the socket, sends a head and a large body in separate writes, and refuses
// expectations that Amazon ignores. So unless Config.CancelAbandoned is set, a request's context doesn't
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
	Address           string
	TLSAddress        string
	CertFile, KeyFile string // if empty, a certificate is generated in StateDir
	StateDir          string
	Hosts             []string // a generated certificate covers these and the buckets under them
	MaxConnections    int
	MemoryBytes       int64 // for all connections and their requests; see Account
	StallTimeout      time.Duration
	CancelAbandoned   bool // a request's context ends soon after its client closes the connection
	Logger            *slog.Logger
}

// Server is a set of bound listeners.
type Server struct {
	handler         http.Handler
	log             *slog.Logger
	plain, tls      *net.TCPListener
	certificates    atomic.Pointer[certificates] // nil without TLS
	connections     *connections
	cancelAbandoned bool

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
		handler: handler, log: config.Logger, closed: make(chan struct{}), cancelAbandoned: config.CancelAbandoned,
		connections: newConnections(cmp.Or(config.MaxConnections, DefaultMaxConnections),
			cmp.Or(config.MemoryBytes, DefaultMemoryBytes), cmp.Or(config.StallTimeout, DefaultStallTimeout)),
	}
	if config.TLSAddress != "" {
		first, err := newCertificates(config)
		if err != nil {
			return nil, err
		}
		s.certificates.Store(first)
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
	if s.cancelAbandoned {
		go s.connections.cancelAbandoned(s.ctx)
	}
	var accepting sync.WaitGroup
	accepting.Go(func() { s.accept(s.plain, nil) })
	// HTTP/2 isn't offered: its flow control throttles uploads, and Amazon's S3 lacks it too.
	s.accept(s.tls, &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.certificates.Load().get(), nil },
	})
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
		open := s.connections.all()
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

// PrepareCertificate reads these files, or the generated certificate if both names are empty.
// New connections are served from them once apply has been called.
func (s *Server) PrepareCertificate(certFile, keyFile string) (apply func(), err error) {
	old := s.certificates.Load()
	if old == nil {
		return func() {}, nil
	}
	config := old.config
	config.CertFile, config.KeyFile = certFile, keyFile
	next, err := newCertificates(config)
	return func() { s.certificates.Store(next) }, err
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
