package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// call is one Do or Start.
type call struct {
	machine  *Machine
	requests []device.Request
	waiting  []*flight // the requests that have yet to run, in the order in which they will
	// abandoned counts the requests that drives hold and nobody waits for. With the last, ended is closed.
	abandoned int
	ended     chan struct{}
}

// flight is a request on its way.
type flight struct {
	*device.Request
	stopwatch device.Stopwatch[struct{}]
	handle    *handle   // nil until the request has reached its drive
	due       time.Time // when a drive with a delay will have served it
	hedges    int       // the handle's, when the request reached it
}

// Do runs the requests in a random order.
func (m *Machine) Do(requests []device.Request) error { return m.Start(requests).Wait() }

// Start runs a random share of the requests, and leaves the rest to Wait.
func (m *Machine) Start(requests []device.Request) device.Pending {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := &call{machine: m, requests: requests}
	for _, i := range m.random.Perm(len(requests)) {
		c.waiting = append(c.waiting, &flight{Request: &requests[i]})
	}
	share := m.random.IntN(len(requests) + 1)
	c.waiting = slices.DeleteFunc(c.waiting, func(f *flight) bool {
		share--
		return share >= 0 && !f.takesTime() && c.try(f)
	})
	return c
}

// takesTime reports whether the request must be left to Wait, so that only its drive's time is measured.
func (f *flight) takesTime() bool {
	h, ours := f.Device.(*handle)
	return ours && (h.drive.stalled || h.drive.delay != nil)
}

func (c *call) Wait() error {
	m := c.machine
	m.mu.Lock()
	defer m.mu.Unlock()
	deadline := time.Now().Add(m.timeout)
	for c.run(); len(c.waiting) > 0; c.run() {
		if time.Now().Before(deadline) {
			c.sleep(deadline)
			continue
		}
		for _, f := range c.waiting {
			f.handle.hung = true
		}
		m.wakeStalled()
	}
	if c.ended != nil {
		c.endOne()
	}
	return device.FirstError(c.requests)
}

func (c *call) run() { c.waiting = slices.DeleteFunc(c.waiting, c.try) }

// sleep lets go of the machine until a request is due, the drives change or the deadline comes.
func (c *call) sleep(deadline time.Time) {
	for _, f := range c.waiting {
		if !f.handle.drive.stalled && f.due.Before(deadline) {
			deadline = f.due
		}
	}
	changed := c.machine.changed
	c.machine.mu.Unlock()
	defer c.machine.mu.Lock()
	select {
	case <-changed:
	case <-time.After(time.Until(deadline)):
	}
}

// try finishes a request and reports true, unless its drive holds it.
func (c *call) try(f *flight) bool {
	h, ours := f.Device.(*handle)
	if !ours || h.drive.machine != c.machine {
		f.Finish(fmt.Errorf("%w: not a drive of this machine", device.ErrInvalid))
		return true
	}
	held, err := f.handle != nil, f.Validate()
	switch {
	case err != nil:
	case c.machine.off:
		err = ErrPowerCut
	case held && !h.drive.dead && (h.hung || f.Hedged && f.hedges != h.hedges):
		h.finish(f.Request, c.abandon(f))
		return true
	case h.hung:
		err = device.ErrHung
	case h.drive.user != h:
		err = device.ErrGone
	default:
		if !held {
			f.reach(h)
		}
		if h.drive.stalled || time.Now().Before(f.due) {
			return false
		}
		err = h.drive.execute(f.Request)
	}
	if f.handle != nil {
		h.meter.End(&f.stopwatch, f.Op)
	}
	h.finish(f.Request, err)
	return true
}

// reach gives the request to its drive, behind those that it has already.
func (f *flight) reach(h *handle) {
	f.handle, f.hedges = h, h.hedges
	h.meter.Begin(&f.stopwatch)
	if d := h.drive; d.delay != nil {
		if now := time.Now(); d.busyUntil.Before(now) {
			d.busyUntil = now
		}
		d.busyUntil = d.busyUntil.Add(d.delay(f.Op))
		f.due = d.busyUntil
	}
}

// abandon leaves a request with its drive. A stalled drive keeps it until it
// resumes, and then a write lands. On any other, it ends at once.
func (c *call) abandon(f *flight) error {
	h, d, op := f.handle, f.handle.drive, f.Op
	if c.ended == nil {
		c.ended, c.abandoned = make(chan struct{}), 1 // the one is for Wait
	}
	c.abandoned++
	if op.Writes() {
		d.late = append(d.late, cachedWrite{f.Offset / device.BlockSize, split(f.Data)})
	}
	d.abandoned = append(d.abandoned, func() {
		h.meter.End(&f.stopwatch, op)
		c.endOne()
	})
	if !d.stalled {
		d.landLateWrites()
	}
	return &device.AbandonedError{Hedged: !h.hung, Ended: c.ended}
}

func (c *call) endOne() {
	if c.abandoned--; c.abandoned == 0 {
		close(c.ended)
	}
}
