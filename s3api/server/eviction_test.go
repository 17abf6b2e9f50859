package server

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// never is a stall timeout that no test reaches, so that only eviction can make room.
const never = time.Hour

func expectClosed(t *testing.T, c net.Conn) {
	t.Helper()
	if _, err := io.Copy(io.Discard, c); os.IsTimeout(err) {
		t.Fatal("the connection is still open")
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for " + what)
		}
	}
}

func TestANewClientTakesThePlaceOfOneThatKeepsTheServerWaiting(t *testing.T) {
	for name, text := range map[string]string{"silent": "", "in its head": "GET / HTTP/1.1\r\nHo", "in its body": put(1<<20) + "start"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, Config{MaxConnections: 1, StallTimeout: never}, func(_ http.ResponseWriter, r *http.Request) {
				_, _ = io.Copy(io.Discard, r.Body)
			})
			paused := send(t, s, text)
			status(t, send(t, s, put(0)))
			expectClosed(t, paused)
		})
	}
}

// reserving reserves 5 MiB, and holds them until it has read the body.
func reserving(w http.ResponseWriter, r *http.Request) {
	if AccountOf(w).Reserve(5<<20) != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	_, _ = io.Copy(io.Discard, r.Body)
}

func TestAStalledClientGivesUpItsMemoryAndAllIsReturned(t *testing.T) {
	s := start(t, Config{MemoryBytes: 8 << 20, StallTimeout: never}, reserving)
	used := &s.connections.memory.used
	stalled := send(t, s, put(1<<20))
	eventually(t, "the reservation", func() bool { return used.Load() > 5<<20 })
	next := send(t, s, "GET / HTTP/1.1\r\nHost: h\r\nA: "+strings.Repeat("a", 50_000)+"\r\n\r\n")
	if got := status(t, next); got != http.StatusOK {
		t.Errorf("got %d", got)
	}
	expectClosed(t, stalled)
	must(t, next.Close())
	eventually(t, "all memory to be returned", func() bool { return used.Load() == 0 })
}

func TestSmallRequestsPassALargeOneThatWaits(t *testing.T) {
	finish := make(chan struct{})
	s := start(t, Config{MemoryBytes: 8 << 20, StallTimeout: never}, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			must(t, AccountOf(w).Reserve(smallRequestBytes))
			return
		}
		reserving(w, r)
		<-finish
	})
	first, second := send(t, s, put(0)), send(t, s, put(0))
	eventually(t, "one to wait", func() bool { return s.connections.memory.waiting.Load() == 1 })
	status(t, send(t, s, "GET / HTTP/1.1\r\nHost: h\r\n\r\n"))
	close(finish)
	if a, b := status(t, first), status(t, second); a != http.StatusOK || b != http.StatusOK {
		t.Errorf("got %d and %d", a, b)
	}
}

func TestRequestsThatWaitForEachOtherAreNotLeftStuck(t *testing.T) {
	both := make(chan struct{})
	s := start(t, Config{MemoryBytes: 8 << 20, StallTimeout: never}, func(w http.ResponseWriter, _ *http.Request) {
		must(t, AccountOf(w).Reserve(3<<20))
		select {
		case both <- struct{}{}:
		case <-both:
		}
		if AccountOf(w).Reserve(3<<20) != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	first, second := send(t, s, put(0)), send(t, s, put(0))
	if a, b := status(t, first), status(t, second); max(a, b) != http.StatusServiceUnavailable {
		t.Errorf("got %d and %d", a, b)
	}
}

func TestASteadySlowDownloadIsNotCutOff(t *testing.T) {
	t.Parallel()
	const stall, size, step = 2 * time.Second, 12 << 20, 16 << 10
	s := start(t, Config{StallTimeout: stall}, func(w http.ResponseWriter, _ *http.Request) {
		for range size / step {
			w.Write(make([]byte, step))
		}
	})
	response, err := http.ReadResponse(bufio.NewReader(send(t, s, put(0))), nil)
	must(t, err)
	read := int64(0)
	for began := time.Now(); time.Since(began) < 2*stall; read += step {
		time.Sleep(time.Until(began.Add(s.connections.steadyTime(read))))
		_, err := io.CopyN(io.Discard, response.Body, step)
		must(t, err)
	}
	if rest, err := io.Copy(io.Discard, response.Body); err != nil || read+rest != size {
		t.Fatalf("got %d bytes: %v", read+rest, err)
	}
}

func TestADrainEndsTheRequestsInFlightAndNoOthers(t *testing.T) {
	begun, ended := make(chan struct{}), new(atomic.Bool)
	s := start(t, Config{}, func(_ http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			close(begun)
			<-r.Context().Done()
			ended.Store(true)
		}
	})
	send(t, s, put(0))
	<-begun
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	if err := s.Drain(expired); err == nil || !ended.Load() {
		t.Errorf("the request has ended: %t; %v", ended.Load(), err)
	}
	if got, err := io.ReadAll(send(t, s, "GET / HTTP/1.0\r\n\r\n")); err != nil || !strings.Contains(string(got), " 200 ") {
		t.Errorf("a later request got %q, %v", got, err)
	}
}

func TestARequestKeepsNothingOfTheOneBefore(t *testing.T) {
	s := start(t, Config{}, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "[%s %s %s]", r.FormValue("a"), r.Pattern, r.PathValue("p"))
		r.Pattern = "left"
		r.SetPathValue("p", "left")
	})
	got, err := io.ReadAll(send(t, s, "GET /?a=1 HTTP/1.1\r\nHost: h\r\n\r\nGET /?a=2 HTTP/1.1\r\nHost: h\r\n\r\nGET / HTTP/1.0\r\n\r\n"))
	if err != nil || !strings.Contains(string(got), "[1  ]") || !strings.Contains(string(got), "[2  ]") {
		t.Fatalf("got %q, %v", got, err)
	}
}
