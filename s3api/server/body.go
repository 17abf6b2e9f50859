package server

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// paced puts each request's body under the stall timeout.
type paced struct {
	next  http.Handler
	stall time.Duration
}

func (p paced) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength == 0 {
		p.next.ServeHTTP(w, r)
		return
	}
	socket, _ := r.Context().Value(connKey{}).(*conn)
	b := &body{ReadCloser: r.Body, socket: socket, stall: p.stall}
	// net/http itself reads what a handler leaves of a short body, and must not wait for ever either.
	b.allow(time.Now(), p.stall)
	// It also looks at the type of the body in its own request, so the handler gets a copy.
	inner := *r
	inner.Body = b
	p.next.ServeHTTP(w, &inner)
	if !b.ended && !b.stalled {
		socket.unread.Store(true)
		b.allow(time.Now(), p.stall)
	}
}

// body counts only the time spent waiting for the client, so that a busy server doesn't blame it.
type body struct {
	io.ReadCloser
	socket   *conn
	stall    time.Duration
	waited   time.Duration // for the bytes in progress
	progress int
	ended    bool
	stalled  bool
}

func (b *body) allow(now time.Time, wait time.Duration) {
	_ = b.socket.SetReadDeadline(now.Add(wait)) // on a closed socket the read fails as well
}

func (b *body) Read(p []byte) (int, error) {
	if b.ended {
		// net/http watches the socket from here on, and a deadline would cancel the request.
		return 0, io.EOF
	}
	start := time.Now()
	b.allow(start, b.stall-b.waited)
	n, err := b.ReadCloser.Read(p)
	switch {
	case err == nil:
		b.waited += time.Since(start)
		if b.progress += n; b.progress >= MinProgressBytes {
			b.waited, b.progress = 0, 0
		}
		return n, nil
	case errors.Is(err, io.EOF):
		b.ended = true
		return n, io.EOF
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.stalled, b.waited = true, b.stall
		return n, s3err.RequestTimeout.Newf("The client sent less than %d bytes of the body in %v.", MinProgressBytes, b.stall)
	default:
		return n, s3err.IncompleteBody.New("The body ends before its declared length.")
	}
}
