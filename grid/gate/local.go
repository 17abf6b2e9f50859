package gate

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// localLink is a session with the gate of the head's own node.
type localLink struct {
	queue   *Queue
	node    string
	session *session
}

func (q *Queue) connectLocal(_ context.Context, h hello) (link, attachment, error) {
	sent := q.options.Clock.Boot()
	s, w, err := q.options.Local.attach(h)
	if err != nil {
		return nil, attachment{}, err
	}
	return &localLink{queue: q, node: h.Node, session: s}, attachment{w, sent, q.options.Clock.Wall()}, nil
}

func (l *localLink) start() {
	go func() {
		ticker := time.NewTicker(l.queue.options.Timeouts.Ping)
		defer ticker.Stop()
		for l.err() == nil {
			if sent := l.queue.options.Clock.Boot(); l.session.ping() == nil {
				l.queue.lease.renew(l.node, sent)
			}
			select {
			case <-ticker.C:
			case <-l.session.ctx.Done():
			}
		}
	}()
}

// err returns why the session has ended, once the queue knows of it.
func (l *localLink) err() error {
	err := l.session.err()
	if err != nil {
		l.queue.lost(l.node, l, err)
	}
	return err
}

func (l *localLink) create(path string, size int64) error { return l.session.create(path, size) }
func (l *localLink) paths() ([]string, error)             { return l.session.paths() }
func (l *localLink) goodbye(noLeaseLeft bool)             { l.session.goodbye(noLeaseLeft) }

func (l *localLink) fail(cause error) {
	l.queue.lost(l.node, l, cause)
	l.session.end(cause)
}

func (l *localLink) open(path string) (device.Device, error) {
	id, d, err := l.session.open(path)
	if err != nil {
		return nil, err
	}
	return &localDrive{link: l, id: id, drive: d, name: device.OnNode(l.node, path)}, nil
}

// localDrive is a drive of the head's own node. It works in the caller's buffers, so
// those of an abandoned request need their quarantine as on a single machine.
type localDrive struct {
	link         *localLink
	id           uint32
	drive        *drive
	name         string
	counters     device.Counters
	closed, hung atomic.Bool
}

func (d *localDrive) Path() string              { return d.name }
func (d *localDrive) Size() int64               { return d.drive.device.Size() }
func (d *localDrive) SectorSize() int           { return d.drive.device.SectorSize() }
func (d *localDrive) Stats() device.Stats       { return d.counters.Stats().Plus(d.drive.lent.Stats()) }
func (d *localDrive) TakeTiming() device.Timing { return d.drive.device.TakeTiming() }
func (d *localDrive) AbandonHedged()            { d.drive.device.AbandonHedged() }
func (d *localDrive) Claimed() bool             { return !d.closed.Load() || d.drive.device.Claimed() }
func (d *localDrive) DropPartitions() error     { return d.link.session.dropPartitions(d.id) }

func (d *localDrive) Abandon() {
	d.hung.Store(true)
	d.drive.device.Abandon()
}

func (d *localDrive) Close() error {
	d.closed.Store(true)
	d.link.session.closeDrive(d.id)
	return nil
}

func (d *localDrive) Allocated() []device.Extent {
	extents, err := d.link.session.allocated(d.id)
	if err != nil {
		return []device.Extent{{Length: d.Size()}}
	}
	return extents
}

func (d *localDrive) refusal() error {
	switch err := d.link.err(); {
	case err != nil:
		return err
	case d.hung.Load():
		return device.ErrHung
	case d.closed.Load():
		return device.ErrGone
	}
	return nil
}

// submit finishes a request, or adds it to one of its call's batches.
func (d *localDrive) submit(c *call, r *device.Request) {
	err := r.Validate()
	if err == nil {
		err = d.refusal()
	}
	if err != nil || r.Op == device.Flush {
		c.finish(r, &d.counters, err)
		return
	}
	own := *r
	own.Device, own.Op, own.Err = d.drive.device, gateOp(r.Op), nil
	b := c.batchFor(d, own.Op)
	b.requests, b.origins = append(b.requests, own), append(b.origins, r)
}

// localBatch holds a call's requests of one operation for one drive of the head's own node.
type localBatch struct {
	call     *call
	drive    *localDrive
	requests []device.Request
	origins  []*device.Request
}

func (c *call) batchFor(d *localDrive, op device.Op) *localBatch {
	for _, b := range c.batches[:c.used] {
		if b.drive == d && b.requests[0].Op == op {
			return b
		}
	}
	if c.used == len(c.batches) {
		c.batches = append(c.batches, &localBatch{call: c})
	}
	b := c.batches[c.used]
	c.used++
	b.drive, b.requests, b.origins = d, b.requests[:0], b.origins[:0]
	return b
}

func (b *localBatch) run() {
	c, d, requests := b.call, b.drive, b.requests
	d.link.session.run(d.drive, requests)
	_ = d.link.err() // the queue hears of a fence before the caller does
	for i, origin := range b.origins {
		err := requests[i].Err
		requests[i] = device.Request{}
		c.finish(origin, &d.counters, err)
	}
}
