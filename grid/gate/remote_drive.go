package gate

import (
	"github.com/basaltstore/basalt/disk/device"
)

// remoteDrive is an open drive of another node.
type remoteDrive struct {
	link     *remoteLink
	name     string
	opening  opening
	counters device.Counters

	// Guarded by link.mu.
	windows      [lanes]window
	timing       device.Timing
	closed, hung bool
	borrowed     borrowing    // as of the last ping
	closeReply   <-chan frame // gets a value when the gate has released the drive
}

func (d *remoteDrive) Path() string    { return d.name }
func (d *remoteDrive) Size() int64     { return d.opening.Size }
func (d *remoteDrive) SectorSize() int { return d.opening.SectorSize }

// Stats includes the borrowers' requests.
func (d *remoteDrive) Stats() device.Stats {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	return d.counters.Stats().Plus(d.borrowed.Stats)
}

// addTiming takes in what the gate has measured since its last report.
func (d *remoteDrive) addTiming(latest device.Timing) {
	latest.Add(d.timing.Work)
	latest.Longest = max(latest.Longest, d.timing.Longest)
	d.timing = latest
}

// TakeTiming returns what the drive's own node has measured, up to the last ping. The age of a request
// doesn't grow between pings, so a silent node makes no drive look hung.
func (d *remoteDrive) TakeTiming() device.Timing {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	timing := d.timing
	d.timing.Work, d.timing.Longest = device.Work{}, 0
	if !d.busy() && (!d.borrowed.Busy || d.link.cause != nil) || timing.Waiting == 0 {
		d.timing = device.Timing{}
		return device.Timing{Work: timing.Work, Longest: timing.Longest}
	}
	timing.Unheard = timing.Unheard || d.link.overdue
	return timing
}

// busy reports whether the gate has requests of the drive, even abandoned ones. The caller holds link.mu.
func (d *remoteDrive) busy() bool {
	for i := range d.windows {
		if d.windows[i].usedBytes > 0 {
			return d.link.cause == nil
		}
	}
	return false
}

func (d *remoteDrive) Abandon() {
	l := d.link
	l.mu.Lock()
	tell := !d.hung && !d.closed && l.cause == nil
	d.hung = true
	d.conclude(abandoned(false), func(*transfer) bool { return true })
	l.mu.Unlock()
	if tell {
		l.control.post(frame{header: header{kind: kindAbandon, drive: d.opening.Drive}})
	}
}

// AbandonHedged leaves the reads with the gate, where they go on counting against the drive.
func (d *remoteDrive) AbandonHedged() {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	d.conclude(abandoned(true), func(t *transfer) bool { return t.hedged })
}

// conclude fails the drive's transfers that match. The caller holds link.mu.
func (d *remoteDrive) conclude(err error, match func(*transfer) bool) {
	for _, t := range d.link.transfers {
		if t.drive == d && match(t) {
			t.conclude(err)
		}
	}
	for i := range d.windows {
		d.windows[i].dropConcluded()
	}
}

// Close doesn't wait for the gate, which hears of it before any later Open.
func (d *remoteDrive) Close() error {
	l := d.link
	l.mu.Lock()
	tell := !d.closed && l.cause == nil
	d.closed = true
	delete(l.drives, d.opening.Drive)
	d.conclude(d.refusal(), func(t *transfer) bool { return !t.sent })
	l.mu.Unlock()
	if tell {
		reply := l.startCall(header{kind: kindClose, drive: d.opening.Drive}, "")
		l.mu.Lock()
		d.closeReply = reply
		l.mu.Unlock()
	}
	return nil
}

// Claimed is false for a closed drive whose session has ended. The gate itself then keeps it from being opened too early.
func (d *remoteDrive) Claimed() bool {
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	return !d.closed || d.link.cause == nil && (len(d.closeReply) == 0 || d.busy())
}

// Allocated returns the whole drive if its node can't tell.
func (d *remoteDrive) Allocated() []device.Extent {
	extents, err := ask[[]device.Extent](d.link, header{kind: kindAllocated, drive: d.opening.Drive}, "")
	if err != nil {
		return []device.Extent{{Length: d.Size()}}
	}
	return extents
}

func (d *remoteDrive) DropPartitions() error {
	_, err := ask[struct{}](d.link, header{kind: kindDropPartitions, drive: d.opening.Drive}, "")
	return err
}

// refusal returns why the drive takes no requests, or nil. The caller holds link.mu.
func (d *remoteDrive) refusal() error {
	switch {
	case d.link.cause != nil:
		return d.link.cause
	case d.hung:
		return device.ErrHung
	case d.closed:
		return device.ErrGone
	}
	return nil
}

// submit finishes a request or queues it. It returns the sender that the caller must wake, if any.
func (d *remoteDrive) submit(c *call, r *device.Request) *sender {
	err := r.Validate()
	d.link.mu.Lock()
	defer d.link.mu.Unlock()
	if err == nil {
		err = d.refusal()
	}
	if err != nil || r.Op == device.Flush {
		c.finish(r, &d.counters, err)
		return nil
	}
	t := d.link.newTransfer(c, d, r)
	w := &d.windows[t.lane]
	w.backlog = append(w.backlog, t)
	return d.admit(t.lane)
}
