package server

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"os"
	"sync"
	"time"
)

// recheckInterval is how often, at most, a handshake looks whether the certificate's files have changed.
const recheckInterval = time.Second

// certificates serves the certificate in a pair of files, and follows them when they are renewed.
type certificates struct {
	config Config

	mu                sync.Mutex
	certFile, keyFile string // both empty for the generated certificate
	current           *tls.Certificate
	seen              []byte // both files, as last read
	checked           time.Time
}

func newCertificates(config Config) (*certificates, error) {
	c := &certificates{config: config}
	return c, c.use(config.CertFile, config.KeyFile)
}

func (c *certificates) use(certFile, keyFile string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seen = nil
	if err := c.load(certFile, keyFile); err != nil {
		return err
	}
	c.certFile, c.keyFile = certFile, keyFile
	return nil
}

func (c *certificates) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checked) >= recheckInterval && (c.certFile != "" || expiresSoon(c.current.Leaf)) {
		if err := c.load(c.certFile, c.keyFile); err != nil {
			c.config.Logger.Warn("keeping the old TLS certificate", "error", err)
		}
	}
	return c.current, nil
}

// load does nothing if the files are as last seen, so that a bad pair is reported once.
func (c *certificates) load(certFile, keyFile string) error {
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
