package journal

import (
	"context"
	"errors"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// roomInterval is the time between two tests of whether a full host has room again.
const roomInterval = 2 * time.Second

// AwaitReopening returns true once the journal has failed for want of drives or of
// room, and there is enough again for a new opening to take records. It returns
// false if ctx ends first.
func (j *Journal) AwaitReopening(ctx context.Context) bool {
	for failed := j.failed; ; {
		changed := j.pool.Changed()
		var retry <-chan time.Time
		switch err := j.Err(); {
		case j.pool.Writable() != nil:
		case device.Away(err), errors.Is(err, device.ErrNoSpace), errors.Is(err, space.ErrFull), errors.Is(err, space.ErrTooFewDrives), errors.Is(err, pool.ErrTooFewDrives):
			if j.tryWriting(ctx) == nil {
				return true
			}
			retry = time.After(roomInterval)
		case errors.Is(err, pool.ErrReadOnly):
			return true
		}
		select {
		case <-ctx.Done():
			return false
		case <-changed:
		case <-retry:
		case <-failed:
			failed = nil
		}
	}
}

// tryWriting does the kinds of write that an opening needs, and touches no
// record that recovery needs. No call tells the room on every kind of host.
func (j *Journal) tryWriting(ctx context.Context) error {
	if err := j.pool.Settle(); err != nil {
		return err
	}
	buf, err := j.buffers.Get(ctx, maxPiece)
	if err != nil {
		return err
	}
	defer buf.Release()
	clear(buf.Bytes())
	s, err := j.stripes.Write(ctx, buf, maxPiece, j.shape(), space.Journal)
	if err != nil {
		return err
	}
	defer j.stripes.Free(s, s.All())
	if err := j.pool.Flush(drivesOf([]stripe.Stripe{s})); err != nil {
		return err
	}
	return j.tryRing()
}

// tryRing makes the copies that are lacking, and writes to each where the next record would lie.
func (j *Journal) tryRing() error {
	r := &j.ring
	r.mu.Lock()
	defer r.mu.Unlock()
	copies, err := j.seat()
	start := r.head % r.size()
	free := pool.Area{Start: start, End: start + min(MaxRecord, r.size()-start, r.size()-(r.head-r.tail))}
	for _, c := range copies {
		err = errors.Join(err, j.writeRuns(c, []pool.Area{free}))
	}
	return err
}
