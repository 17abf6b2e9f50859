// Package device is the one way in which Basalt reads and writes drives.
//
// A [Queue] opens drives and carries requests to them. One call takes requests
// for any number of drives, and calls may be made from any number of
// goroutines. Package host has the queues for real drives, and package sim a
// simulated one.
//
// Requests are unordered, within a call too. A write is volatile until a flush
// that started after the write ended has itself ended.
package device

import (
	"errors"
	"fmt"
	"time"
)

// BlockSize is the unit of all I/O: offsets, lengths and the addresses of
// buffers are multiples of it. Drives with larger sectors are refused.
const BlockSize = 4096

// MaxTransfer is the most bytes that one request may read or write.
const MaxTransfer = 64 << 20

// DefaultTimeout is how long a request may take before the queue itself abandons
// its drive. It outlasts the kernel's own 30 seconds and one retry. A pool gives
// up much sooner on a drive that it can do without.
const DefaultTimeout = 75 * time.Second

// Device is an open drive: a block device, an image file or a simulated drive.
type Device interface {
	// Path is the name under which the drive was opened.
	Path() string
	// Size is the usable length in bytes, a multiple of BlockSize.
	Size() int64
	// SectorSize is the most that the drive writes atomically.
	SectorSize() int
	// Stats counts the requests since the drive was opened.
	Stats() Stats
	// TakeTiming says how promptly the drive has answered since the last call.
	TakeTiming() Timing
	// Abandon gives the drive up as hung. The requests under way fail at once with
	// an [AbandonedError], and later ones with ErrHung. It works after Close too.
	Abandon()
	// AbandonHedged fails only the hedged reads that are under way, and leaves the drive in use.
	AbandonHedged()
	// Close refuses further requests and doesn't wait for those under way. The
	// drive can't be opened again until they have ended, so that a late write
	// never lands on a drive that is back in use.
	Close() error
	// Claimed is true until it has been closed and those requests have ended.
	Claimed() bool
}

// Queue carries requests to the drives that it has opened.
type Queue interface {
	// Name is "uring", "sync" or "sim".
	Name() string
	// Create makes a sparse image. It fails with fs.ErrExist if path exists.
	Create(path string, size int64) error
	// Open claims a drive. It fails with fs.ErrNotExist or ErrBusy, among others.
	Open(path string) (Device, error)
	// Do runs the requests concurrently, waits for all, sets the Err of each
	// and returns the first that isn't nil.
	Do(requests []Request) error
	// Start is Do without the wait. The slice and its buffers belong to the
	// queue until Wait returns.
	Start(requests []Request) Pending
	// Close frees the queue. Every Pending must have been waited for.
	Close() error
}

// Pending is a call of [Queue.Start] that is under way.
type Pending interface {
	// Wait returns what Do would have returned. Call it exactly once.
	Wait() error
}

// The failures that callers tell apart, with errors.Is. Any other is the drive's own.
var (
	// ErrNoSpace means that the host has no room for a sparse image or a thin
	// volume to grow. The drive is sound.
	ErrNoSpace = errors.New("no room on the host")
	// ErrTimeout means that the request was abandoned. The drive may yet read or fill
	// its Data: call [Quarantine] on the buffer, and trust none of those bytes.
	ErrTimeout = errors.New("the drive does not answer")
	// ErrGone means that the drive is closed, hung or no longer attached.
	ErrGone = errors.New("the drive is gone")
	// ErrHung is the ErrGone of a request to a drive that has been abandoned. It never reached the drive.
	ErrHung = fmt.Errorf("%w: it has left a request unanswered", ErrGone)
	// ErrBusy means that the drive is mounted or that a process has claimed it.
	ErrBusy = errors.New("the drive is in use")
	// ErrInvalid means that a request is misaligned or out of bounds, which is the caller's bug.
	ErrInvalid = errors.New("invalid request")
)
