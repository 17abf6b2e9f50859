package repair

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// An attempt that leaves work behind is repeated after a delay that doubles.
const (
	firstDelay = 50 * time.Millisecond
	lastDelay  = 10 * time.Minute
)

// errBusy means that a job must wait for what is under way, such as a write to a drive that is to be emptied.
var errBusy = errors.New("waiting for writes under way to end")

// tending is the state of the work on drives, guarded by Service.mu.
type tending struct {
	// rebalances counts the requests for a rebalance that no pass has yet met.
	rebalances int
	// asked counts the calls of WaitIdle. Answered is what it was at the start
	// of the last attempt that ended, and err is how that ended.
	asked, answered uint64
	err             error
	// incomplete says that the last rebalance lacked a node, so that it is repeated when one returns.
	incomplete bool
	// inherited is never changed once it is set, and savedAbsences is the last value of keyAbsent.
	inherited     map[pool.DriveID]inheritedAbsence
	savedAbsences []byte
}

// plan is the work that the drives' states call for.
type plan struct {
	down      []pool.DriveID // they may yet return, and only the journal leaves them
	away      []pool.DriveID // their nodes may yet return, and only the ring leaves them
	leave     []pool.DriveID
	verify    []returned
	rebalance int
	writable  bool
	// expires is when a drive in down or away will have been so for too long.
	expires time.Time
}

// returned is one stay of a stale drive in the pool; it has another device each time.
type returned struct {
	id     pool.DriveID
	device device.Device
}

func (s *Service) plan() plan {
	p := plan{writable: s.pool.Writable() == nil}
	var grace time.Duration
	judged := map[string]bool{}
	fullWidth := func(class string) bool {
		if _, known := judged[class]; !known {
			judged[class] = s.stripes.Space().FullWidth(class)
		}
		return judged[class]
	}
	var inherited map[pool.DriveID]inheritedAbsence
	s.watch(func() { grace, p.rebalance, inherited = s.rebuildAfter, s.tending.rebalances, s.tending.inherited })
	for _, d := range s.pool.Drives() {
		dev, due := d.Device(), downSince(d, inherited).Add(grace)
		switch {
		case d.Retained() && d.Vacated():
		case d.Retained() && dev == nil:
			p.leave, p.away = append(p.leave, d.ID()), append(p.away, d.ID()) // the plan differs, so that an empty one is vacated
		case d.Draining():
			p.leave = append(p.leave, d.ID())
		case dev != nil && d.Stale():
			p.verify = append(p.verify, returned{d.ID(), dev})
		case dev != nil || d.Vacated():
		case d.Away() && !fullWidth(d.Class()):
			p.away = append(p.away, d.ID()) // a rebuild would narrow its stripes for good
		case !time.Now().Before(due):
			p.leave = append(p.leave, d.ID())
		default:
			if d.Away() {
				p.away = append(p.away, d.ID())
			} else {
				p.down = append(p.down, d.ID())
			}
			if p.expires.IsZero() || due.Before(p.expires) {
				p.expires = due
			}
		}
	}
	return p
}

func (p plan) equal(other plan) bool {
	return slices.Equal(p.down, other.down) && slices.Equal(p.away, other.away) && slices.Equal(p.leave, other.leave) && slices.Equal(p.verify, other.verify) &&
		p.rebalance == other.rebalance && p.writable == other.writable
}

func (p plan) leaves(id pool.DriveID) bool { return slices.Contains(p.leave, id) }

func (p plan) verifies(id pool.DriveID) bool {
	return slices.ContainsFunc(p.verify, func(r returned) bool { return r.id == id })
}

// runDrives makes an attempt at each new plan, and repeats one that leaves work behind.
func (s *Service) runDrives(ctx context.Context) {
	if s.pool.InGrid() {
		s.inherit()
	}
	for delay := firstDelay; ctx.Err() == nil; {
		var asked uint64
		s.watch(func() { asked = s.tending.asked })
		p := s.plan()
		s.saveAbsences()
		err := s.attempt(ctx, p)
		if ctx.Err() != nil || !p.equal(s.plan()) {
			delay = firstDelay
			continue
		}
		if !errors.Is(err, errBusy) {
			s.update(func() { s.tending.answered, s.tending.err = asked, err })
		}
		var retry <-chan time.Time
		if err != nil {
			retry, delay = time.After(delay), min(2*delay, lastDelay)
		}
		s.untilReplanned(ctx, p, retry, func() bool { return s.tending.asked != asked })
		if !p.equal(s.plan()) {
			delay = firstDelay
		}
	}
}

// untilReplanned returns when the plan is no longer p, ctx ends, timeout
// delivers, or stop, which is called with the state locked, is true.
func (s *Service) untilReplanned(ctx context.Context, p plan, timeout <-chan time.Time, stop func() bool) {
	for {
		var stopped bool
		drivesChanged, changed := s.pool.Changed(), s.watch(func() { stopped = stop() })
		now := s.plan()
		if stopped || !p.equal(now) {
			return
		}
		select {
		case <-drivesChanged:
		case <-changed:
		case <-alarm(now.expires):
		case <-timeout:
			return
		case <-ctx.Done():
			return
		}
	}
}

// attempt does what p calls for, the most urgent first, and stops when p is out of date.
func (s *Service) attempt(ctx context.Context, p plan) error {
	ctx, cancel := context.WithCancel(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		defer cancel()
		s.untilReplanned(ctx, p, nil, func() bool { return false })
	}()
	defer func() { cancel(); <-watched }()

	steps := []struct {
		kind   Kind
		wanted bool
		run    func(context.Context, plan) error
	}{
		{Rebuild, len(p.leave) > 0 || slices.ContainsFunc(p.down, s.journal.Uses), s.rebuild},
		{Verify, len(p.verify) > 0, s.verify},
		{Rebalance, p.rebalance > 0, s.rebalance},
	}
	var errs []error
	for _, step := range steps {
		if !step.wanted {
			s.unlist(step.kind)
		} else if ctx.Err() == nil {
			errs = append(errs, s.runStep(ctx, step.kind, func() error { return step.run(ctx, p) }))
		}
	}
	return errors.Join(errs...)
}

func (s *Service) runStep(ctx context.Context, kind Kind, run func() error) error {
	var before error
	s.report(kind, func(job *Job) { before = job.Err })
	err := cmp.Or(s.pool.Writable(), s.journal.Err())
	if err == nil && s.journal.Writable() != nil {
		err = errBusy // the pool has only just got enough drives
	}
	if err == nil {
		err = run()
	}
	switch {
	case err == nil:
		s.unlist(kind)
	case ctx.Err() == nil:
		s.report(kind, func(job *Job) { job.Err = err })
		if !errors.Is(err, errBusy) && !errors.Is(err, pool.ErrReadOnly) && (before == nil || before.Error() != err.Error()) {
			s.log.Error("a job is held up, and will try again", "job", string(kind), "error", err)
		}
	}
	return err
}

// WaitIdle returns when no data is left to rebuild, verify or rebalance, or
// with the reason why some can't be. It doesn't wait for a drive that may yet return.
// In a grid it also waits for the respread that a change among the drives has started.
func (s *Service) WaitIdle(ctx context.Context) error {
	var ticket uint64
	s.update(func() { s.tending.asked++; ticket = s.tending.asked })
	var outcome error
	if err := s.await(ctx, func() bool { outcome = s.tending.err; return s.tending.answered >= ticket }); err != nil {
		return err
	}
	return cmp.Or(outcome, s.awaitRest(ctx))
}
