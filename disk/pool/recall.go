package pool

import (
	"context"
	"errors"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// recallPatience is how long a drive that is recalled may take to show its labels.
const recallPatience = 30 * time.Second

// passes reports whether a failure may end by itself, and says nothing against the drive's medium.
func passes(cause error) bool {
	return errors.Is(cause, device.ErrTimeout) || errors.Is(cause, device.ErrHung) || errors.Is(cause, device.ErrNoSpace)
}

// MayReturn reports whether the drive is down only because it hung, was still in
// use at the start, or found no room on its host. Such a drive is worth a [Pool.Recall].
func (d *Drive) MayReturn() bool {
	s := d.status.Load()
	return s.device == nil && s.mayReturn && s.flags&flagVacated == 0
}

// Recall is Rejoin for a member that may still hang, at its last path. It waits for that
// drive no longer than ctx lasts. It fails with device.ErrBusy until the drive has
// ended the requests that it was given before, so no late write meets new data.
func (p *Pool) Recall(ctx context.Context, d *Drive) error {
	v := startVisit(p.queue, d.Path())
	select {
	case <-v.done:
		if v.err != nil {
			return v.err
		}
		_, err := p.rejoin(v.seen)
		return err
	case <-ctx.Done():
	case <-time.After(recallPatience):
	}
	v.abandon()
	return device.ErrTimeout
}
