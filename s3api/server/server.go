// Package server runs the S3 listeners: HTTP/1.1 with and without TLS, under limits on connections,
// headers and slow clients.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// The limits that apply unless Config has others, and those that are fixed.
const (
	DefaultMaxConnections = 4096
	DefaultStallTimeout   = 30 * time.Second

	// MinProgressBytes is what a client must send or take in each stall timeout for which it is awaited.
	MinProgressBytes = 16 << 10
	// MaxHeaderBytes leaves room for 24 KiB of metadata in RFC 2047's encoding, and for signing its names.
	MaxHeaderBytes = 128 << 10
	IdleTimeout    = 10 * time.Minute
)

// Config says where and how to listen. Either address may be empty.
type Config struct {
	Address           string
	TLSAddress        string
	CertFile, KeyFile string // if empty, a certificate is generated in StateDir
	StateDir          string
	Hosts             []string // a generated certificate covers these and the buckets under them
	MaxConnections    int
	StallTimeout      time.Duration
	Logger            *slog.Logger
}

// Server is a set of bound listeners.
type Server struct {
	http         *http.Server
	plain, tls   net.Listener
	certificates atomic.Pointer[certificates] // nil without TLS
}

// Listen binds the addresses. Nothing is answered until Serve.
func Listen(config Config, handler http.Handler) (*Server, error) {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	stall := cmp.Or(config.StallTimeout, DefaultStallTimeout)
	connections := newConnections(cmp.Or(config.MaxConnections, DefaultMaxConnections), stall)
	s := &Server{http: &http.Server{
		Handler:           paced{handler, stall},
		ReadHeaderTimeout: stall,
		IdleTimeout:       IdleTimeout,
		MaxHeaderBytes:    MaxHeaderBytes,
		ConnContext:       withConn,
		ConnState:         noteState,
		ErrorLog:          slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug),
	}}
	var err error
	if config.TLSAddress != "" {
		first, err := newCertificates(config)
		if err != nil {
			return nil, err
		}
		s.certificates.Store(first)
		if s.tls, err = connections.listen(config.TLSAddress); err != nil {
			return nil, err
		}
		// HTTP/2 isn't offered: its flow control throttles uploads, and Amazon's S3 lacks it too.
		s.tls = tls.NewListener(s.tls, &tls.Config{
			MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"},
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.certificates.Load().get(), nil },
		})
	}
	if config.Address != "" {
		if s.plain, err = connections.listen(config.Address); err != nil {
			s.closeListeners()
			return nil, err
		}
	}
	return s, nil
}

func (s *Server) listeners() (all []net.Listener) {
	for _, l := range []net.Listener{s.plain, s.tls} {
		if l != nil {
			all = append(all, l)
		}
	}
	return all
}

func (s *Server) closeListeners() {
	for _, l := range s.listeners() {
		_ = l.Close() // it fails only if it is closed already
	}
}

// Serve answers requests. It returns nil once Shutdown has begun, or the error of a listener that fails.
func (s *Server) Serve() error {
	listeners := s.listeners()
	results := make(chan error, len(listeners))
	for _, l := range listeners {
		go func() { results <- s.http.Serve(l) }()
	}
	for range listeners {
		if err := <-results; !errors.Is(err, http.ErrServerClosed) {
			return fmt.Errorf("serve S3: %w", err)
		}
	}
	return nil
}

// Shutdown stops listening and waits for the requests in flight. When ctx ends it cuts them off.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.closeListeners() // Serve may never have run
	if err := s.http.Shutdown(ctx); err != nil {
		return errors.Join(err, s.http.Close())
	}
	return nil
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

func addressOf(l net.Listener) string {
	if l == nil {
		return ""
	}
	return l.Addr().String()
}
