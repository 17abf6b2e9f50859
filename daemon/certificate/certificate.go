// Package certificate gives the S3 and admin listeners their TLS certificate: the admin's own, or a generated one.
package certificate

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// recheckInterval is how often, at most, a handshake looks whether the certificate's files have changed.
const recheckInterval = time.Second

const expiryNotice = 14 * 24 * time.Hour

// Config says where a certificate comes from.
type Config struct {
	CertFile, KeyFile string // if empty, a certificate is generated in StateDir
	StateDir          string
	Hosts             []string // a generated certificate covers these and the buckets under them
	Logger            *slog.Logger
}

// Source is a listener's certificate.
type Source struct{ files atomic.Pointer[certificates] }

// Open reads or generates the certificate.
func Open(config Config) (*Source, error) {
	files, err := newCertificates(config)
	s := new(Source)
	s.files.Store(files)
	return s, err
}

// Prepare reads other files, or the generated certificate if both names are empty.
// New connections are served from them once apply has been called.
func (s *Source) Prepare(certFile, keyFile string) (apply func(), err error) {
	config := s.files.Load().config
	config.CertFile, config.KeyFile = certFile, keyFile
	next, err := newCertificates(config)
	return func() { s.files.Store(next) }, err
}

// Cover has a generated certificate cover other hosts, and replaces it only if it lacks one of them.
// It must not overlap with Prepare and its apply, nor with a call on a source that shares the state directory.
func (s *Source) Cover(hosts []string) error {
	config := s.files.Load().config
	config.Hosts = hosts
	next, err := newCertificates(config)
	if err == nil {
		s.files.Store(next)
	}
	return err
}

// CheckExpiry fails once the certificate is in its last two weeks, or in the last sixth of a life that is short.
// Whatever renews it in time has done so by then.
func (s *Source) CheckExpiry(now time.Time) error {
	leaf := s.files.Load().get().Leaf
	if leaf.NotAfter.Sub(now) < min(expiryNotice, leaf.NotAfter.Sub(leaf.NotBefore)/6) {
		return fmt.Errorf("its certificate is valid only until %s, so renew it", leaf.NotAfter.UTC().Format(time.RFC3339))
	}
	return nil
}

// TLS returns a listener's settings. HTTP/2 isn't offered: its flow control throttles uploads, and Amazon's S3 lacks it too.
func (s *Source) TLS() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.files.Load().get(), nil },
	}
}

// certificates serves the certificate in a pair of files, and follows them when they are renewed.
type certificates struct {
	config Config

	mu      sync.Mutex
	current *tls.Certificate
	seen    []byte // both files, as last read
	checked time.Time
}

func newCertificates(config Config) (*certificates, error) {
	c := &certificates{config: config}
	return c, c.load()
}

func (c *certificates) get() *tls.Certificate {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= recheckInterval && (c.config.CertFile != "" || expiresSoon(c.current.Leaf)) {
		if err := c.load(); err != nil {
			c.config.Logger.Warn("keeping the old TLS certificate", "error", err)
		}
	}
	return c.current
}

// load does nothing if the files are as last seen, so that a bad pair is reported once.
func (c *certificates) load() error {
	certFile, keyFile := c.config.CertFile, c.config.KeyFile
	c.checked = time.Now()
	if certFile == "" && keyFile == "" {
		var err error
		if certFile, keyFile, err = ensureGenerated(c.config); err != nil {
			return fmt.Errorf("generate a TLS certificate: %w", err)
		}
	}
	certPEM, err := readPEM(certFile)
	if err != nil {
		return fmt.Errorf("read the TLS certificate: %w", err)
	}
	keyPEM, err := readPEM(keyFile)
	if err != nil {
		return fmt.Errorf("read the TLS key: %w", err)
	}
	both := bytes.Join([][]byte{certPEM, keyPEM}, []byte{0})
	if bytes.Equal(both, c.seen) {
		return nil
	}
	c.seen = both
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return fmt.Errorf("%s and %s aren't a certificate and its unencrypted key in PEM: %w", certFile, keyFile, err)
	}
	c.current = &pair
	return nil
}

// readPEM drops what editors add. PEM is ASCII, so UTF-16 differs from it only by its mark and its zero bytes.
func readPEM(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	for _, mark := range []string{"\uFEFF", "\xFF\xFE", "\xFE\xFF"} {
		text = bytes.TrimPrefix(text, []byte(mark))
	}
	return bytes.ReplaceAll(text, []byte{0}, nil), err
}
