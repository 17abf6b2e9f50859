package gate

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/basaltstore/basalt/disk/device"
)

var (
	// ErrVersion means that a node speaks another version of the protocol.
	ErrVersion = errors.New("incompatible versions of the drive protocol")
	// ErrNoLease means that this head may have been replaced, and so must reveal nothing.
	ErrNoLease = errors.New("this head has no read lease")

	errMalformed = errors.New("malformed message of the drive protocol")
	errClosed    = fmt.Errorf("%w: this head has stopped", device.ErrUnreachable)
)

// unreachable makes a failure of a connection into that of a node. The cause is kept only
// as text, as its errno must not pass for a drive's.
func unreachable(cause error) error {
	if device.Away(cause) {
		return cause
	}
	return fmt.Errorf("%w: %s", device.ErrUnreachable, cause.Error())
}

// failure is an error on the wire: a bit for each of the sentinels that it is, and the two below.
type failure uint16

const (
	failed       failure = 1 << 15
	failedHedged failure = 1 << 14

	maxFailureBytes = 4096
)

// sentinels lists the errors that keep their identity on the wire. Their order is part of the protocol.
func sentinels() []error {
	return []error{
		device.ErrNoSpace, device.ErrTimeout, device.ErrGone, device.ErrHung, device.ErrBusy, device.ErrInvalid,
		device.ErrUnreachable, device.ErrFenced, fs.ErrNotExist, fs.ErrExist, fs.ErrPermission,
	}
}

func failureFrame(h header, err error) frame {
	h.failure = failed
	for bit, sentinel := range sentinels() {
		if errors.Is(err, sentinel) {
			h.failure |= 1 << bit
		}
	}
	if device.Hedged(err) {
		h.failure |= failedHedged
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	h.offset = int64(errno)
	text := err.Error()
	return frame{h, []byte(text[:min(len(text), maxFailureBytes)])}
}

// remoteError is a failure that a gate has reported.
type remoteError struct {
	text   string
	causes []error
}

func (e *remoteError) Error() string   { return e.text }
func (e *remoteError) Unwrap() []error { return e.causes }

// err returns the failure that the frame reports, or nil.
func (f frame) err() error {
	if f.failure == 0 {
		return nil
	}
	e := &remoteError{text: string(f.payload)}
	for bit, sentinel := range sentinels() {
		if f.failure&(1<<bit) != 0 {
			e.causes = append(e.causes, sentinel)
		}
	}
	if errors.Is(e, device.ErrTimeout) {
		e.causes = append(e.causes, abandoned(f.failure&failedHedged != 0))
	}
	if f.offset > 0 {
		e.causes = append(e.causes, syscall.Errno(f.offset))
	}
	return e
}

// abandoned is the failure of a request to another node that is no longer waited for.
// That node has its own copy of the data, so the head's needs no quarantine.
func abandoned(hedged bool) error {
	ended := make(chan struct{})
	close(ended)
	return &device.AbandonedError{Hedged: hedged, Ended: ended}
}
