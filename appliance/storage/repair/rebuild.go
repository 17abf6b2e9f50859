package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
)

// failures sums up the chunks that a pass could not deal with.
type failures struct {
	lost, other int
	first       error
}

func (f *failures) add(outcomes []outcome) {
	for _, o := range outcomes {
		switch {
		case o.err == nil:
		case lost(o.err):
			f.lost++
		case f.other == 0:
			f.other, f.first = 1, o.err
		default:
			f.other++
		}
	}
}

func (f *failures) err() error {
	switch {
	case f.other > 0:
		return fmt.Errorf("%d chunks could not be written anew: %w", f.other, f.first)
	case f.lost > 0:
		return fmt.Errorf("%d chunks are beyond repair: `basalt scrub --wait` names their objects, to be deleted or restored", f.lost)
	}
	return nil
}

// used returns the bytes that are allocated on the drives that match.
func (s *Service) used(match func(pool.DriveID) bool) (bytes int64) {
	for _, u := range s.stripes.Space().Usage() {
		if match(u.ID) {
			bytes += u.Used
		}
	}
	return bytes
}

func all(pool.DriveID) bool  { return true }
func none(pool.DriveID) bool { return false }

// mendTask returns the task for a chunk that has a shard which the order concerns.
func (s *Service) mendTask(order chunks.Order) func(chunks.Entry) task {
	return func(e chunks.Entry) task {
		if e.Stripe.On(order.Leave)|e.Stripe.On(order.Verify) == 0 {
			return nil
		}
		return func(ctx context.Context) (int, error) { return s.chunks.Mend(ctx, e.ID, order) }
	}
}

// rebuild empties the drives that are to be left. It needs no cursor, because
// the record of a chunk that has been rebuilt no longer names them.
func (s *Service) rebuild(ctx context.Context, p plan) error {
	s.reportLeft(Rebuild, s.used(p.leaves))
	journalErr := s.journal.Evacuate(ctx, p.leave...)
	if len(p.leave) == 0 {
		return journalErr
	}
	var failed failures
	err := s.walk(ctx, pass{
		rest:   urgentRest,
		choose: s.mendTask(chunks.Order{Leave: p.leaves, Verify: none}),
		finish: func(outcomes []outcome, _ chunks.ID) bool {
			failed.add(outcomes)
			left := s.used(p.leaves)
			s.reportLeft(Rebuild, left)
			return left > 0
		},
	})
	if err != nil {
		return err
	}
	// Space is free only when the deletes that gave it up are durable.
	errs := []error{journalErr, failed.err(), s.store.Sync()}
	busy := false
	for _, id := range p.leave {
		if s.journal.Uses(id) || s.used(func(other pool.DriveID) bool { return other == id }) > 0 {
			busy = true
		} else {
			errs = append(errs, s.retire(id))
		}
	}
	if err := errors.Join(errs...); err != nil || !busy {
		return err
	}
	return errBusy
}

// retire lets an empty drive go, unless it has been taken back or has returned.
func (s *Service) retire(id pool.DriveID) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	d := s.pool.Drive(id)
	switch {
	case d == nil || !s.plan().leaves(id):
		return nil
	case s.used(func(other pool.DriveID) bool { return other == id }) > 0:
		return errBusy
	case d.Retained():
		return s.settleRetained(d)
	case d.Draining():
		return s.pool.Remove(id)
	}
	s.log.Warn("redundancy is restored without a drive; replace it or remove it", "drive", d.UUID().String(), "path", d.Path())
	return s.pool.Vacate(id)
}

// verify reads all that lies on drives which may have missed writes, and
// replaces what is wrong. A restart begins it anew, since the drives may have
// been away again.
func (s *Service) verify(ctx context.Context, p plan) error {
	total := s.used(p.verifies)
	s.report(Verify, func(job *Job) { job.Done, job.Total = 0, total })
	// What is only in a drive's cache would pass now, and be gone after a power cut.
	var drives pool.Set
	for _, r := range p.verify {
		drives.Add(r.id)
	}
	if err := s.pool.Flush(drives); err != nil {
		return err
	}
	_, journalErr := s.journal.Scrub(ctx)
	var failed failures
	err := s.walk(ctx, pass{
		rest:     urgentRest,
		verifies: p.verifies,
		choose:   s.mendTask(chunks.Order{Leave: p.leaves, Verify: p.verifies}),
		finish: func(outcomes []outcome, _ chunks.ID) bool {
			failed.add(outcomes)
			s.report(Verify, func(job *Job) {
				for _, o := range outcomes {
					job.Done += o.Stripe.Bytes(o.Stripe.On(p.verifies))
				}
			})
			return true
		},
	})
	if err == nil && failed.other == 0 && failed.lost > 0 && len(p.down) == 0 {
		// With no drive left to return, no further pass would bring these back.
		s.log.Error("verification found lost data", "error", failed.err())
		failed.lost = 0
	}
	if err := errors.Join(err, journalErr, failed.err()); err != nil {
		return err
	}
	return s.markVerified(p.verify)
}

func (s *Service) markVerified(drives []returned) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	current := s.plan().verify
	for _, r := range drives {
		if !slices.Contains(current, r) {
			continue
		}
		if err := s.pool.MarkVerified(r.id); err != nil {
			return err
		}
		s.log.Info("drive is up to date again", "path", r.device.Path())
	}
	return nil
}
