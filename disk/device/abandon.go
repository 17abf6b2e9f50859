package device

import (
	"errors"

	"github.com/basaltstore/basalt/disk/buffer"
)

// AbandonedError is the outcome of a request that is no longer waited for, and
// that its drive may yet carry out. It is an [ErrTimeout].
type AbandonedError struct {
	// Hedged means that only the hedged reads were given up, and the drive takes further requests.
	Hedged bool
	// Ended is closed once no request of the same call can touch its Data any more.
	Ended <-chan struct{}
}

func (e *AbandonedError) Error() string { return ErrTimeout.Error() }

func (e *AbandonedError) Unwrap() error { return ErrTimeout }

// Abandoned returns the failure of the first request that was abandoned, or nil.
func Abandoned(requests []Request) error {
	for i := range requests {
		if err := requests[i].Err; err != nil && errors.Is(err, ErrTimeout) {
			return err
		}
	}
	return nil
}

// Hedged reports whether err is that of a read which was given up for a drive that is only late.
func Hedged(err error) bool {
	abandoned, ok := errors.AsType[*AbandonedError](err)
	return ok && abandoned.Hedged
}

// Quarantine keeps the buffers from being used again for as long as the request
// that failed with err may touch them. It reports whether err calls for that.
// The failures of several calls may be joined, and then the last to end counts.
func Quarantine(err error, buffers ...*buffer.Buffer) bool {
	if err == nil || !errors.Is(err, ErrTimeout) {
		return false
	}
	if joined, ok := errors.AsType[joinedError](err); ok {
		for _, each := range joined.Unwrap() {
			Quarantine(each, buffers...)
		}
		return true
	}
	var ended <-chan struct{}
	if abandoned, ok := errors.AsType[*AbandonedError](err); ok {
		ended = abandoned.Ended
	}
	for _, b := range buffers {
		b.QuarantineUntil(ended)
	}
	return true
}

type joinedError interface {
	error
	Unwrap() []error
}
