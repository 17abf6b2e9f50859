package server

import (
	"errors"
	"net/http"
	"sync/atomic"
	"time"
)

// ErrInterrupted is what a read of a body returns between Upload.Interrupt and Upload.Resume.
var ErrInterrupted = errors.New("the read of the body was interrupted")

// Upload gives a handler that passes a request on more control over its body than reading does.
// A nil Upload has no body to show, and interrupts nothing.
type Upload struct {
	session     *session
	interrupted atomic.Bool
}

// UploadOf returns the upload of the request that w answers, or nil if w is from another server.
func UploadOf(w http.ResponseWriter) *Upload {
	if ours, ok := w.(*response); ok {
		return &ours.session.upload
	}
	return nil
}

// Peek returns the whole body without consuming it, if it is short and arrives within patience. It never asks the
// client to continue. The bytes are valid until the body is read.
func (u *Upload) Peek(patience time.Duration) (body []byte, whole bool) {
	if u == nil {
		return nil, false
	}
	e := u.session
	if e.body.ended || e.body.awaited || e.body.left < 0 || e.body.left > int64(e.reader.Size()) {
		return nil, e.body.ended
	}
	if e.reader.Buffered() < int(e.body.left) {
		_ = e.socket.SetReadDeadline(time.Now().Add(patience)) // on a closed socket the read fails as well
	}
	body, err := e.reader.Peek(int(e.body.left))
	if err != nil {
		return nil, false // a failure is met again by the next read
	}
	return body, true
}

// Interrupt makes the body's reads fail, including one that is waiting. Any goroutine may call it.
func (u *Upload) Interrupt() {
	if u != nil {
		u.interrupted.Store(true)
		_ = u.session.socket.SetReadDeadline(time.Now()) // on a closed socket the read fails as well
	}
}

// Resume undoes Interrupt, which must have returned. A body of a known length goes on where it was; one in chunks
// may fail.
func (u *Upload) Resume() {
	if u != nil {
		u.interrupted.Store(false)
	}
}
