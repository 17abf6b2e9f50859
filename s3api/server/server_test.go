package server

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

const patience = 30 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, config Config, handler http.HandlerFunc) *Server {
	t.Helper()
	config.Address, config.TLSAddress = "127.0.0.1:0", "127.0.0.1:0"
	config.StateDir, config.Logger = cmp.Or(config.StateDir, t.TempDir()), slog.New(slog.DiscardHandler)
	s, err := Listen(config, handler)
	must(t, err)
	var serving sync.WaitGroup
	serving.Go(s.Serve)
	t.Cleanup(func() {
		must(t, s.Shutdown(context.Background()))
		serving.Wait()
	})
	return s
}

func send(t *testing.T, s *Server, text string) net.Conn {
	t.Helper()
	c, err := net.Dial("tcp", s.Address())
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	must(t, c.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(c, text)
	must(t, err)
	return c
}

func status(t *testing.T, c net.Conn) int {
	t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(c), nil)
	must(t, err)
	return response.StatusCode
}

func put(length int) string {
	return fmt.Sprintf("PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n", length)
}

func answerAtOnce(http.ResponseWriter, *http.Request) {}

func TestAnUploadThatStallsOrTricklesTimesOut(t *testing.T) {
	results := make(chan error)
	s := start(t, Config{StallTimeout: 500 * time.Millisecond}, func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.Copy(io.Discard, r.Body)
		results <- err
	})
	send(t, s, put(1<<20)+"start")
	trickling := send(t, s, put(1<<20))
	for ended := 0; ended < 2; {
		select {
		case err := <-results:
			if ended++; err == nil || s3err.From(err).Code != s3err.RequestTimeout {
				t.Errorf("got %v", err)
			}
		case <-time.After(10 * time.Millisecond):
			_, _ = trickling.Write([]byte{0}) // it fails once the server has had enough
		}
	}
}

func TestADownloadThatIsNotTakenTimesOut(t *testing.T) {
	failed := make(chan error, 1)
	s := start(t, Config{StallTimeout: 500 * time.Millisecond}, func(w http.ResponseWriter, _ *http.Request) {
		var err error
		for piece := make([]byte, 1<<20); err == nil; {
			_, err = w.Write(piece)
		}
		failed <- err
	})
	send(t, s, put(0))
	select {
	case err := <-failed:
		if !os.IsTimeout(err) {
			t.Fatal(err)
		}
	case <-time.After(patience):
		t.Fatal("the handler is still writing")
	}
}

func TestAnEarlyRefusalReachesAClientThatSendsEverythingFirst(t *testing.T) {
	s := start(t, Config{}, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) })
	const size = 32 << 20
	if got := status(t, send(t, s, put(size)+strings.Repeat("x", size))); got != http.StatusForbidden {
		t.Fatalf("got %d", got)
	}
}

func TestANewClientTakesThePlaceOfAnIdleOne(t *testing.T) {
	s := start(t, Config{MaxConnections: 1}, answerAtOnce)
	idle := send(t, s, put(0))
	status(t, idle)
	status(t, send(t, s, put(0)))
	if _, err := idle.Read(make([]byte, 1)); err == nil || os.IsTimeout(err) {
		t.Fatalf("the idle connection is still open: %v", err)
	}
}

func TestHeadersHaveALimit(t *testing.T) {
	s := start(t, Config{}, answerAtOnce)
	for size, want := range map[int]int{MaxHeaderBytes - 100: http.StatusOK, MaxHeaderBytes + 8192: http.StatusRequestHeaderFieldsTooLarge} {
		if got := status(t, send(t, s, "GET / HTTP/1.1\r\nHost: h\r\nA: "+strings.Repeat("a", size)+"\r\n\r\n")); got != want {
			t.Errorf("%d bytes: got %d, want %d", size, got, want)
		}
	}
}

// handshake fails unless the server shows the certificate in the file, and that covers the name.
func handshake(t *testing.T, s *Server, certFile, name string) error {
	t.Helper()
	pem, err := readPEM(certFile)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	c, err := tls.Dial("tcp", s.TLSAddress(), &tls.Config{RootCAs: roots, ServerName: name})
	if err != nil {
		return err
	}
	return c.Close()
}

func TestTheGeneratedCertificateLastsUntilItLacksAName(t *testing.T) {
	config := Config{StateDir: t.TempDir(), Hosts: []string{"s3.test"}}
	file, first := GeneratedCertificate(config.StateDir), start(t, config, answerAtOnce)
	start(t, config, answerAtOnce)
	must(t, handshake(t, first, file, "bucket.s3.test"))
	config.Hosts = []string{"other.test"}
	must(t, handshake(t, start(t, config, answerAtOnce), file, "other.test"))
}

func TestASuppliedCertificateIsFollowedButNeverToABadOne(t *testing.T) {
	cert, key := filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	s := start(t, Config{}, answerAtOnce)
	must(t, generate(cert, key, []string{"first.test"}))
	if _, err := s.PrepareCertificate(key, cert); err == nil {
		t.Fatal("a key was taken for a certificate")
	}
	apply, err := s.PrepareCertificate(cert, key)
	must(t, err)
	if handshake(t, s, cert, "first.test") == nil {
		t.Fatal("the certificate is served before it is applied")
	}
	apply()
	age := func() {
		c := s.certificates.Load()
		c.mu.Lock()
		defer c.mu.Unlock()
		c.checked = c.checked.Add(-recheckInterval)
	}
	must(t, os.WriteFile(key, []byte("half written"), 0o600))
	age()
	must(t, handshake(t, s, cert, "first.test"))

	must(t, generate(cert, key, []string{"second.test"}))
	pem, err := os.ReadFile(cert)
	must(t, err)
	must(t, os.WriteFile(cert, []byte("\uFEFF"+strings.ReplaceAll(string(pem), "\n", "\r\n")), 0o600))
	age()
	must(t, handshake(t, s, cert, "second.test"))
}
