package host

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/uring"
)

// call is one Do or Start. Calls are reused, so that a request allocates nothing.
type call struct {
	queue     *Queue
	requests  []device.Request
	transfers []transfer
	batch     []*uring.Operation
	done      chan struct{}

	mu          sync.Mutex
	outstanding atomic.Int32  // transfers that the caller has yet to hear of
	running     int           // transfers that have yet to end, abandoned ones included
	ended       chan struct{} // closed when none is running; nil unless one was abandoned

	// Guarded by queue.mu.
	place    int // in queue.calls
	ticks    int // of the deadline's clock since the call began
	timedOut bool
}

// Do runs the requests concurrently and waits for them all.
func (q *Queue) Do(requests []device.Request) error { return q.Start(requests).Wait() }

// Start hands the requests to the kernel, with one system call if there is a ring.
func (q *Queue) Start(requests []device.Request) device.Pending {
	c, _ := q.idleCalls.Get().(*call)
	if c == nil {
		c = &call{queue: q, done: make(chan struct{}, 1)}
	}
	c.requests = requests
	c.transfers = slices.Grow(c.transfers, len(requests))[:len(requests)]
	c.outstanding.Store(int32(len(requests)))
	c.running = len(requests)
	abandonments := q.abandonments.Load()
	for i := range requests {
		c.transfers[i] = transfer{call: c, request: &requests[i]}
		if err := c.route(&c.transfers[i]); err != nil {
			c.transfers[i].report(err)
		}
	}
	if len(requests) == 0 {
		c.done <- struct{}{}
	}
	q.watch(c, abandonments)
	if len(c.batch) > 0 {
		q.ring.Submit(c.batch...)
	}
	return c
}

// route starts t, adds it to the call's batch or leaves it with a busy drive.
func (c *call) route(t *transfer) error {
	d, ours := t.request.Device.(*drive)
	if !ours || d.queue != c.queue {
		return fmt.Errorf("%w: not a drive of this queue", device.ErrInvalid)
	}
	t.drive = d
	if err := t.request.Validate(); err != nil {
		return err
	}
	t.prepare(t.request)
	now, err := d.admit(t)
	switch {
	case !now:
	case t.usesRing():
		c.batch = append(c.batch, &t.step)
	default:
		t.start()
	}
	return err
}

func (c *call) Wait() error {
	q := c.queue
	// Only a read waits in the kernel. A write is usually made for many requests, which have better use for the
	// processor.
	if len(c.batch) > 0 && c.requests[0].Op == device.Read {
		q.ring.Linger(&c.outstanding)
	}
	<-c.done
	err := device.FirstError(c.requests)
	if timedOut := q.unwatch(c); !timedOut {
		clear(c.transfers)
		c.requests, c.transfers, c.batch = nil, c.transfers[:0], c.batch[:0]
		q.idleCalls.Put(c)
	}
	return err
}

// noteHeldUp adds the drives whose answers to the call can't be heard at present.
func (c *call) noteHeldUp(drives map[*drive]bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.transfers {
		if t := &c.transfers[i]; t.request != nil && !drives[t.drive] && t.step.Thread().HeldUp() {
			drives[t.drive] = true
		}
	}
}
