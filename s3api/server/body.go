package server

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// maxDrainBytes is the most of an unwanted body that is read so that its connection can be used again.
const maxDrainBytes = 256 << 10

// An upload may be evicted when its client has used up its credit. It starts with the least, and earns
// twice the time that the slowest steady client needs for its bytes, so that such a client may send in bursts.
const (
	minUploadCredit = 2 * time.Second
	maxUploadCredit = 10 * time.Second
)

// body puts a request's body under the stall timeout. It counts only the time spent waiting for the
// client, so that a busy server doesn't blame it.
type body struct {
	source  io.Reader
	session *session
	left    int64 // negative if it isn't known
	awaited bool  // the client sends nothing until it is asked

	waited   time.Duration // for the bytes in progress
	progress int
	credit   time.Duration
	resumed  bool // the client has gone on after a pause, so it is known to send in bursts
	ended    bool
	stalled  bool
	err      error
}

// drainable reports whether the next request can be reached without reading much more.
func (b *body) drainable() bool {
	return b.ended || b.err == nil && !b.awaited && b.left >= 0 && b.left <= maxDrainBytes
}

func (b *body) Close() error { return nil }

func (b *body) Read(p []byte) (int, error) {
	switch {
	case b.ended:
		return 0, io.EOF
	case b.err != nil:
		return 0, b.err
	case b.awaited:
		b.session.WriteHeader(http.StatusContinue)
	}
	socket, start := b.session.socket, time.Now()
	socket.await(start, b.credit, socket.owner.stall-b.waited)
	if !b.resumed {
		socket.doubtfulSince.Store(int64(socket.owner.clock(start) + minUploadCredit))
	}
	// Interrupt sets its flag and then the deadline, so they are dealt with the other way round here.
	n, err := 0, os.ErrDeadlineExceeded
	if !b.session.upload.interrupted.Load() {
		n, err = b.source.Read(p)
	}
	socket.setDue(notDue)
	socket.doubtfulSince.Store(0)
	switch b.left -= int64(n); {
	case err == nil:
		waited := time.Since(start)
		b.waited, b.resumed = b.waited+waited, b.resumed || waited >= evictionGrace
		b.credit = min(max(b.credit-waited, 0)+2*socket.owner.steadyTime(int64(n)), maxUploadCredit)
		if b.progress += n; b.progress >= MinProgressBytes {
			b.waited, b.progress = 0, 0
		}
	case errors.Is(err, io.EOF):
		b.ended = true
		return n, io.EOF
	case errors.Is(err, os.ErrDeadlineExceeded) && b.session.upload.interrupted.Load():
		return n, ErrInterrupted
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.stalled = true
		b.err = s3err.RequestTimeout.Newf("The client sent less than %d bytes of the body in %v.", MinProgressBytes, socket.owner.stall)
	case s3err.From(err).Code == s3err.SlowDown: // TLS had no room for its records
		b.err = err
	default:
		b.err = s3err.IncompleteBody.New("The body ends before its declared length.")
	}
	return n, b.err
}
