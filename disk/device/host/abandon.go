package host

import (
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/uring"
)

// unheardAfter is the age from which a request's thread is worth looking at.
const unheardAfter = 100 * time.Millisecond

func (d *drive) TakeTiming() device.Timing {
	// Under the lock the oldest transfer can't end, and so can't be used again.
	d.mu.Lock()
	timing, oldest := d.meter.Take()
	var thread uring.Thread
	if timing.Waiting >= unheardAfter {
		thread = oldest.step.Thread()
	}
	d.mu.Unlock()
	timing.Unheard = thread.HeldUp()
	if !d.spins {
		timing.Rested = 0
	}
	return timing
}

func (d *drive) Abandon() {
	d.markHung()
	d.queue.abandonments.Add(1)
	d.queue.abandon(func(t *transfer) bool { return t.drive == d }, false)
	d.failBacklog()
}

func (d *drive) AbandonHedged() {
	d.queue.abandon(func(t *transfer) bool { return t.drive == d && t.request.Hedged }, true)
}

// abandon fails the transfers that match, in all calls.
func (q *Queue) abandon(match func(*transfer) bool, hedged bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	// A call that is just starting is not yet listed, and will still need the ring.
	q.timedOut = q.timedOut || !hedged
	for _, c := range q.calls {
		c.abandon(match, hedged)
	}
}

// abandon fails the transfers that match, and returns their drives. The caller holds queue.mu.
func (c *call) abandon(match func(*transfer) bool, hedged bool) (drives []*drive) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.transfers {
		t := &c.transfers[i]
		if t.request == nil || !match(t) {
			continue
		}
		if c.ended == nil {
			c.ended = make(chan struct{})
		}
		c.timedOut, c.queue.timedOut = true, true
		if !hedged {
			t.drive.markHung()
		}
		drives = append(drives, t.drive)
		t.reportLocked(&device.AbandonedError{Hedged: hedged, Ended: c.ended})
	}
	return drives
}
