package pool

import (
	"errors"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// Pending is a call of [Pool.Start] that is under way.
type Pending struct {
	pool     *Pool
	requests []device.Request
	queued   device.Pending // nil if the call was refused
}

// Do runs requests as [device.Queue.Do] does, and faults every drive that
// fails a write or a flush, reads nothing at all, hangs or vanishes. A bad sector
// and a full host fault nothing. While the pool is read-only, a call with anything but reads
// fails whole with ErrReadOnly.
func (p *Pool) Do(requests []device.Request) error { return p.Start(requests).Wait() }

// Start is Do without the wait.
func (p *Pool) Start(requests []device.Request) Pending {
	if err := p.Writable(); err != nil && slices.ContainsFunc(requests, func(r device.Request) bool { return r.Op != device.Read }) {
		for i := range requests {
			requests[i].Err = err
		}
		return Pending{requests: requests}
	}
	return Pending{p, requests, p.queue.Start(requests)}
}

// Wait returns what Do would have returned. Call it exactly once.
func (c Pending) Wait() error {
	if c.queued != nil {
		if c.queued.Wait() == nil {
			return nil
		}
		var misread []*Drive
		for i := range c.requests {
			if d := c.pool.judge(&c.requests[i]); d != nil && !slices.Contains(misread, d) {
				misread = append(misread, d)
			}
		}
		for _, d := range misread {
			c.pool.probe(d)
		}
	}
	return device.FirstError(c.requests)
}

// judge draws the consequences of a finished request. If that is only a failed read, it returns the drive.
func (p *Pool) judge(r *device.Request) (misread *Drive) {
	if r.Device == nil {
		r.Err = device.ErrGone
		return nil
	}
	// After a failed flush nobody knows what the drive has kept, whatever the cause.
	if r.Err == nil || device.Hedged(r.Err) || errors.Is(r.Err, device.ErrInvalid) || errors.Is(r.Err, device.ErrNoSpace) && r.Op != device.Flush {
		return nil
	}
	for _, d := range p.Drives() {
		if d.Device() != r.Device {
			continue
		}
		d.countFailure(r.Err)
		if r.Op.Writes() || r.Op == device.Flush || errors.Is(r.Err, device.ErrGone) || errors.Is(r.Err, device.ErrTimeout) {
			p.fault(d, r.Device, r.Err)
		} else if r.Op == device.Read {
			return d
		}
	}
	return nil
}

// countFailure notes a failed request, unless the drive's node is to blame.
func (d *Drive) countFailure(err error) {
	if !device.Away(err) && !d.Away() {
		d.errors.Add(1)
	}
}

// probe tells a bad sector from a drive that reads nothing, and faults the latter.
func (p *Pool) probe(d *Drive) {
	dev := d.Device()
	if dev == nil {
		return
	}
	var err error
	for end := range 2 {
		read := device.Request{Device: dev, Op: device.Read, Offset: labelOffset(end, d.size), Data: buffer.Aligned(device.BlockSize)}
		if err = p.queue.Do([]device.Request{read}); err == nil {
			return
		}
	}
	p.fault(d, dev, err)
}

// Flush makes durable what has been written to those of the drives that are up.
// A drive that fails is faulted and parity stands in for it, so Flush fails
// only when the pool has become read-only. In a grid the writes are durable already.
func (p *Pool) Flush(drives Set) error {
	if !drives.Empty() && !p.InGrid() {
		var requests []device.Request
		for _, d := range p.Drives() {
			if dev := d.Device(); dev != nil && drives.Has(d.id) {
				requests = append(requests, device.Request{Device: dev, Op: device.Flush})
			}
		}
		if err := p.Do(requests); errors.Is(err, ErrReadOnly) {
			return err
		}
	}
	return p.Settle()
}

// Settle returns once the labels record every drive that has failed, joined or
// returned. So a write that is about to be acknowledged lies only on members, and
// no drive can return unnoticed without it. It costs nothing unless there is such news.
func (p *Pool) Settle() error {
	if p.recorded.Load() == p.changes.Load() {
		return p.Writable()
	}
	p.labels.Lock()
	defer p.labels.Unlock()
	if p.recorded.Load() == p.changes.Load() {
		return p.Writable()
	}
	return p.commit()
}

// Moment is a point in the history of a pool's drives.
type Moment struct {
	pool    *Pool
	changes uint64
}

// Moment returns the present one. Take it before writes that are flushed much later.
func (p *Pool) Moment() Moment { return Moment{p, p.changes.Load()} }

// FailedSince reports whether a drive has gone down since m. Even if it is
// back, it may have dropped what it was given meanwhile, and no flush will say so.
// A drive that was only away has not failed.
func (m Moment) FailedSince(id DriveID) bool {
	d := m.pool.Drive(id)
	return d == nil || d.lastFault.Load() > m.changes
}

// Fault takes a drive out of service, for a cause that the pool can't see itself.
func (p *Pool) Fault(id DriveID, cause error) {
	if d := p.Drive(id); d != nil {
		p.fault(d, d.Device(), cause)
	}
}

// fault takes d down, unless it has gone down since it was open as dev.
func (p *Pool) fault(d *Drive, dev device.Device, cause error) {
	if p.InGrid() && device.Away(cause) {
		p.nodeDownIf(d.node, cause, func() bool { return dev != nil && d.Device() == dev })
		return
	}
	p.faultIf(d, dev, cause, func(*Drive) bool { return true })
}

// faultIf is fault, if allowed agrees. That is called with p.mu held. It reports whether d is down as dev.
func (p *Pool) faultIf(d *Drive, dev device.Device, cause error, allowed func(*Drive) bool) (down bool) {
	p.mu.Lock()
	if down = dev == nil || d.Device() != dev; down || !allowed(d) {
		p.mu.Unlock()
		return down
	}
	// Counted first: whoever sees the drive down must also see the labels behind.
	d.lastFault.Store(p.changes.Add(1))
	d.update(func(s *status) {
		s.device, s.faulted, s.reason, s.since = nil, true, cause.Error(), p.now()
		s.flags, s.mayReturn = s.flags|flagStale, passes(cause)
	})
	p.announce()
	p.mu.Unlock()
	// Only now, so that whoever wakes finds the drive down, and goes on without it.
	if errors.Is(cause, device.ErrTimeout) {
		dev.Abandon()
	}
	p.log.Error("drive faulted", "drive", d.uuid.String(), "path", d.Path(), "error", errors.Join(cause, closeDevice(dev)), "health", string(p.Health()))
	return true
}
