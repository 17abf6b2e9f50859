package device

import (
	"fmt"

	"github.com/basaltstore/basalt/disk/buffer"
)

// Op is what a request does.
type Op uint8

// The operations.
const (
	// Read fills Data from Offset.
	Read Op = iota
	// Write stores Data at Offset, perhaps only in the drive's volatile cache.
	Write
	// WriteDurable stores Data durably, and promises nothing about other
	// writes. It is one round trip on drives that can force unit access.
	WriteDurable
	// WriteFlush is a Write followed, if it succeeds, by a Flush.
	WriteFlush
	// Flush makes durable every write that had ended when it started.
	Flush
	// Discard says that Length bytes at Offset are no longer needed; they may
	// then read as anything. It succeeds on drives that can't discard. Wait for
	// it before writing there again.
	Discard
)

func (o Op) String() string {
	switch o {
	case Read:
		return "read"
	case Write, WriteDurable, WriteFlush:
		return "write"
	case Flush:
		return "flush"
	case Discard:
		return "discard"
	}
	return fmt.Sprintf("operation %d", uint8(o))
}

// Writes reports whether the operation stores Data.
func (o Op) Writes() bool { return o == Write || o == WriteDurable || o == WriteFlush }

// Request is one operation on one drive. It transfers all of Data or fails.
type Request struct {
	Device Device
	Op     Op
	// Hedged marks a Read whose caller can get the bytes elsewhere if the drive is late.
	Hedged bool
	Offset int64
	Data   []byte // from a buffer.Pool or buffer.Aligned
	Length int64  // of a Discard
	Err    error  // the outcome, set by the queue
}

// Validate returns an ErrInvalid unless the request is aligned and lies inside its drive.
func (r *Request) Validate() error {
	length := int64(len(r.Data))
	switch {
	case r.Device == nil || r.Op > Discard:
		return fmt.Errorf("%w: no drive, or an unknown operation", ErrInvalid)
	case r.Op == Flush:
		return nil
	case r.Op == Discard:
		length = r.Length
	case length > MaxTransfer:
		return fmt.Errorf("%w: %d bytes are over the limit of %d", ErrInvalid, length, MaxTransfer)
	case !buffer.IsAligned(r.Data, BlockSize):
		return fmt.Errorf("%w: the buffer is not aligned", ErrInvalid)
	}
	if length <= 0 || (r.Offset|length)%BlockSize != 0 {
		return fmt.Errorf("%w: %d bytes at %d are not whole blocks", ErrInvalid, length, r.Offset)
	}
	if r.Offset < 0 || length > r.Device.Size()-r.Offset {
		return fmt.Errorf("%w: %d bytes at %d lie outside the drive", ErrInvalid, length, r.Offset)
	}
	return nil
}

// Finish records the request's outcome, naming the drive and the place in a failure.
func (r *Request) Finish(err error) {
	switch {
	case err == nil || r.Device == nil:
		r.Err = err
	case r.Op == Flush:
		r.Err = fmt.Errorf("flush %s: %w", r.Device.Path(), err)
	default:
		r.Err = fmt.Errorf("%s %s at %d: %w", r.Op, r.Device.Path(), r.Offset, err)
	}
}

// FirstError returns the first failure among finished requests.
func FirstError(requests []Request) error {
	for i := range requests {
		if requests[i].Err != nil {
			return requests[i].Err
		}
	}
	return nil
}
