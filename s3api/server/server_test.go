package server

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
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
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	config.TLS, config.Logger = donor.TLS, slog.New(slog.DiscardHandler)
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
