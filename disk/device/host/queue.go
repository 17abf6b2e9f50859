// Package host is the [device.Queue] for this machine's block devices and image
// files. It uses io_uring, or pread and pwrite where that is refused.
package host

import (
	"cmp"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/uring"
)

// Mode chooses how requests reach the kernel.
type Mode string

// The modes, as the configuration spells them.
const (
	Auto  Mode = "auto" // Uring if it works, or else Sync
	Uring Mode = "uring"
	Sync  Mode = "sync"
)

// ticksPerTimeout is how finely deadlines are kept. One clock for all calls
// costs less than a timer for each. Counting ticks also means that a process
// which was suspended doesn't wake to find that all its drives have timed out.
const ticksPerTimeout = 8

// Options configure a Queue. The zero value gives the defaults.
type Options struct {
	Mode    Mode
	Timeout time.Duration // after which a drive counts as hung
	// Observe opens drives for reading and without claiming them, so that those in use can be looked at.
	Observe bool
}

// Queue is a [device.Queue].
type Queue struct {
	ring      *uring.Ring // nil in Sync mode
	fallback  error
	observe   bool
	idleCalls sync.Pool
	stop      chan struct{}
	closeOnce sync.Once
	// abandonments counts the drives that were given up, so that a call which starts meanwhile can tell.
	abandonments atomic.Uint64
	severalHosts atomic.Bool

	mu       sync.Mutex
	calls    []*call         // under way
	timedOut bool            // the ring may hold requests that will never end
	heldUp   map[*drive]bool // at the last tick
	hosts    map[uint64]bool // the file systems that have held images, and 0 for block devices
}

// NewQueue returns a queue with no drives open.
func NewQueue(options Options) (*Queue, error) {
	q := &Queue{observe: options.Observe, stop: make(chan struct{}), hosts: make(map[uint64]bool)}
	switch options.Mode {
	case Sync:
	case Auto, Uring, "":
		q.ring, q.fallback = uring.New()
		if q.fallback != nil && options.Mode == Uring {
			return nil, fmt.Errorf("io_uring is not usable here, though the mode %q would be: %w", Sync, q.fallback)
		}
	default:
		return nil, fmt.Errorf("unknown I/O mode %q: use %q, %q or %q", options.Mode, Auto, Uring, Sync)
	}
	go q.keepDeadlines(cmp.Or(options.Timeout, device.DefaultTimeout))
	return q, nil
}

// Name returns the mode in use, "uring" or "sync".
func (q *Queue) Name() string {
	if q.ring == nil {
		return string(Sync)
	}
	return string(Uring)
}

// Fallback says why the mode Auto became Sync. It is nil if it didn't.
func (q *Queue) Fallback() error { return q.fallback }

// Close frees the queue. After a timeout the ring is left in place, so that the
// hung drive is released if it ever answers.
func (q *Queue) Close() (err error) {
	q.closeOnce.Do(func() {
		close(q.stop)
		q.mu.Lock()
		idle := !q.timedOut && len(q.calls) == 0
		q.mu.Unlock()
		if q.ring != nil && idle {
			err = q.ring.Close()
		}
	})
	return err
}

// watch adds a call to those whose deadlines are kept. It is given the count of abandonments from when the
// call began.
func (q *Queue) watch(c *call, abandonments uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	c.place, c.ticks = len(q.calls), 0
	q.calls = append(q.calls, c)
	if q.abandonments.Load() != abandonments {
		c.abandon(func(t *transfer) bool { return t.drive.isHung() }, false)
	}
}

// unwatch reports whether the kernel may still hold some of the call's transfers.
func (q *Queue) unwatch(c *call) (timedOut bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	last := len(q.calls) - 1
	q.calls[c.place] = q.calls[last]
	q.calls[c.place].place = c.place
	q.calls[last] = nil
	q.calls = q.calls[:last]
	return c.timedOut
}

func (q *Queue) keepDeadlines(timeout time.Duration) {
	clock := time.NewTicker(max(timeout/ticksPerTimeout, time.Millisecond))
	defer clock.Stop()
	for {
		select {
		case <-q.stop:
			return
		case <-clock.C:
			for _, d := range q.tick() {
				d.Abandon()
			}
		}
	}
}

func (q *Queue) tick() (hung []*drive) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var overdue []*call
	heldUp := make(map[*drive]bool)
	for _, c := range q.calls {
		if c.ticks++; c.ticks > ticksPerTimeout {
			overdue = append(overdue, c)
			c.noteHeldUp(heldUp)
		}
	}
	// A drive stays excused for one tick more, in which its answers arrive.
	excused := maps.Clone(heldUp)
	maps.Copy(excused, q.heldUp)
	q.heldUp = heldUp
	for _, c := range overdue {
		hung = append(hung, c.abandon(func(t *transfer) bool { return !excused[t.drive] }, false)...)
	}
	return hung
}
