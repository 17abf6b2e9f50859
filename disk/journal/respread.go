package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/stripe"
)

// ErrSnapshotting says that a snapshot is being written, whose stripes can't be judged until it is done.
var ErrSnapshotting = errors.New("a snapshot is being written")

// Survey calls visit with each stripe of the archive, and the shape that it should have. If it returns nil,
// every stripe that joins the archive later was laid out after the call began.
func (j *Journal) Survey(visit func(stripe.Stripe, stripe.Shape)) (err error) {
	if j.room.beforeSnapshot.Load() != nil {
		err = ErrSnapshotting
	}
	j.archive.mu.Lock() // a segment is written and published under it
	stripes := j.Stripes()
	j.archive.mu.Unlock()
	for _, s := range stripes {
		visit(s, j.shape())
	}
	return err
}

// Reseat returns once the ring has a copy more than the pool's parity, on the drives that suit it best.
func (j *Journal) Reseat() error {
	if err := cmp.Or(j.pool.Writable(), j.Err()); err != nil {
		return err
	}
	if err := j.resume(); err != nil {
		return err
	}
	return j.reseat()
}

// Respread writes anew the stripes of the archive that are not laid out as new ones would be. One
// that is safe as it is stays, unless there is room for a better one beside the journal's own.
func (j *Journal) Respread(ctx context.Context) error {
	var report Report
	judge := j.stripes.Judge()
	err := j.revise(ctx, &report, func(s stripe.Stripe) (*stripe.Image, error) {
		switch verdict := judge.Of(s, j.shape()); {
		case verdict == stripe.Right:
			return nil, nil
		case !verdict.Unsafe():
			trial, err := j.stripes.Improve(s, j.shape())
			if err != nil {
				return nil, nil //nolint:nilerr // it is safe where it is
			}
			j.stripes.Free(trial, trial.All())
		}
		return j.stripes.Fetch(ctx, s, s.DataShards(), 0)
	})
	if err == nil && report.Lost > 0 {
		err = fmt.Errorf("%w: %d of its stripes can't be read", ErrDamaged, report.Lost)
	}
	return err
}
