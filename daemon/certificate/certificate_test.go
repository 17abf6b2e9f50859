package certificate

import (
	"cmp"
	"crypto/x509"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, config Config) *Source {
	t.Helper()
	config.StateDir, config.Logger = cmp.Or(config.StateDir, t.TempDir()), slog.New(slog.DiscardHandler)
	s, err := Open(config)
	must(t, err)
	return s
}

// verify fails unless the source shows the certificate in the file, and that covers the name.
func verify(t *testing.T, s *Source, certFile, name string) error {
	t.Helper()
	pem, err := readPEM(certFile)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	shown, err := s.TLS().GetCertificate(nil)
	must(t, err)
	_, err = shown.Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: name})
	return err
}

func TestTheGeneratedCertificateLastsUntilItLacksAName(t *testing.T) {
	config := Config{StateDir: t.TempDir(), Hosts: []string{"s3.test"}}
	file, first := GeneratedFile(config.StateDir), start(t, config)
	start(t, config)
	must(t, verify(t, first, file, "bucket.s3.test"))
	config.Hosts = []string{"other.test"}
	must(t, verify(t, start(t, config), file, "other.test"))
}

func TestASuppliedCertificateIsFollowedButNeverToABadOne(t *testing.T) {
	cert, key := filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	s := start(t, Config{})
	must(t, generate(cert, key, []string{"first.test"}))
	if _, err := s.Prepare(key, cert); err == nil {
		t.Fatal("a key was taken for a certificate")
	}
	apply, err := s.Prepare(cert, key)
	must(t, err)
	if verify(t, s, cert, "first.test") == nil {
		t.Fatal("the certificate is served before it is applied")
	}
	apply()
	age := func() {
		c := s.files.Load()
		c.mu.Lock()
		defer c.mu.Unlock()
		c.checked = c.checked.Add(-recheckInterval)
	}
	must(t, os.WriteFile(key, []byte("half written"), 0o600))
	age()
	must(t, verify(t, s, cert, "first.test"))

	must(t, generate(cert, key, []string{"second.test"}))
	pem, err := os.ReadFile(cert)
	must(t, err)
	must(t, os.WriteFile(cert, []byte("\uFEFF"+strings.ReplaceAll(string(pem), "\n", "\r\n")), 0o600))
	age()
	must(t, verify(t, s, cert, "second.test"))
}

func TestACertificateIsReportedInItsLastTwoWeeks(t *testing.T) {
	s, end := start(t, Config{}), time.Now().Add(generatedLifetime)
	must(t, s.CheckExpiry(end.Add(-expiryNotice-time.Hour)))
	for _, now := range []time.Time{end.Add(-expiryNotice + time.Hour), end.Add(time.Hour)} {
		if s.CheckExpiry(now) == nil {
			t.Errorf("nothing is reported at %v", now)
		}
	}
}
