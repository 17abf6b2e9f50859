package repair

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/device"
)

const (
	// MaxLostIDs is how many of the chunks beyond repair a report names.
	MaxLostIDs = 10000
	// saveInterval is how much of a scrub's work a crash can undo.
	saveInterval = 10 * time.Second
	// overflowRest keeps damage that can't be healed, and is read often, from causing scrubs without end.
	overflowRest = time.Hour
)

// Report is what a scrub found.
type Report struct {
	Finished time.Time
	Bytes    int64 // read, parity included
	Repaired int64 // chunks, labels and parts of the journal
	// Unrepaired counts what is damaged and can be read, but could not be written anew.
	Unrepaired int64
	Lost       int64 // chunks beyond repair
	LostIDs    []chunks.ID
	// Problem is the first failure that concerns no lost chunk, or empty.
	Problem string
}

func (r *Report) note(err error) {
	if err != nil && r.Problem == "" {
		r.Problem = err.Error()
	}
}

func (r *Report) add(o outcome) {
	switch {
	case lost(o.err):
		if r.Lost++; len(r.LostIDs) < MaxLostIDs {
			r.LostIDs = append(r.LostIDs, o.ID)
		}
	case device.Away(o.err):
		r.note(o.err) // nothing is known against the chunk
	case o.err != nil:
		r.Unrepaired++
		r.note(o.err)
	case o.damaged > 0:
		r.Repaired++
	}
}

// progress is a scrub under way.
type progress struct {
	Report
	through chunks.ID
}

// scrubbing is the state of scrubs, guarded by Service.mu.
type scrubbing struct {
	last *Report
	// since is when the schedule began, for a pool that has not been scrubbed yet.
	since time.Time
	// saved is a scrub that the last process left unfinished.
	saved *progress
	// asked counts the requests. Answered is what it was at the start of the last scrub that ended.
	asked, answered uint64
}

// StartScrub starts a scrub unless one is under way, and reports whether it did.
func (s *Service) StartScrub() (started bool) {
	s.update(func() {
		if started = s.scrubIdle(); started {
			s.scrubbing.asked++
		}
	})
	return started
}

// scrubIdle is called with the state locked.
func (s *Service) scrubIdle() bool {
	return s.jobs[Scrub] == nil && s.scrubbing.asked == s.scrubbing.answered
}

// scrubAfterOverflows finds the chunks that the healing queue had no room for. A scrub under way
// may have passed them, but it is left to finish: starting over each time, it might never.
func (s *Service) scrubAfterOverflows(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.chunks.Overflow():
		}
		s.log.Warn("more chunks need healing than the queue holds, so a scrub will look for them")
		if s.await(ctx, s.scrubIdle) != nil {
			return
		}
		if _, err := s.Scrub(ctx); err != nil {
			return
		}
		pause.For(ctx, overflowRest)
	}
}

// Scrub reads and repairs everything, and waits for the report. A scrub under
// way starts over, so that all is read after the call. It goes on if ctx ends.
func (s *Service) Scrub(ctx context.Context) (Report, error) {
	var ticket uint64
	s.update(func() { s.scrubbing.asked++; ticket = s.scrubbing.asked })
	if err := s.await(ctx, func() bool { return s.scrubbing.answered >= ticket }); err != nil {
		return Report{}, err
	}
	return *s.LastScrub(), nil
}

// LastScrub returns the last finished scrub's report, which must not be changed, or nil.
func (s *Service) LastScrub() (last *Report) {
	s.watch(func() { last = s.scrubbing.last })
	return last
}

func (s *Service) runScrubs(ctx context.Context) {
	for ctx.Err() == nil {
		var state scrubbing
		var interval time.Duration
		changed := s.watch(func() { state, interval, s.scrubbing.saved = s.scrubbing, s.scrubInterval, nil })
		due := s.scrubDue(state, interval)
		switch {
		case state.asked > state.answered:
			s.scrub(ctx, progress{}, state.asked)
		case state.saved != nil && s.pool.Writable() == nil:
			s.scrub(ctx, *state.saved, state.asked)
		case !due.IsZero() && !time.Now().Before(due):
			s.scrub(ctx, progress{}, state.asked)
		default:
			select {
			case <-changed:
			case <-alarm(due):
			case <-ctx.Done():
			}
		}
	}
}

// scrubDue returns when the schedule wants the next scrub, or zero.
func (s *Service) scrubDue(state scrubbing, interval time.Duration) time.Time {
	switch {
	case interval == 0:
		return time.Time{}
	case state.last != nil:
		return state.last.Finished.Add(interval)
	case state.since.IsZero():
		state.since = time.Now()
		s.watch(func() { s.scrubbing.since = state.since })
		s.save(keySince, appendTime(nil, state.since))
	}
	return state.since.Add(interval)
}

// scrub goes on from p until it is done, ctx ends, or a request after asked comes.
func (s *Service) scrub(ctx context.Context, p progress, asked uint64) {
	total := s.used(s.up)
	s.report(Scrub, func(job *Job) { job.Done, job.Total = p.Bytes, total })
	if p.through == 0 {
		p.Report = s.scrubMetadata(ctx)
	}
	s.save(keyScrubbing, p.encode())
	saved, superseded := time.Now(), false
	// Shards on drives that are down count too: a chunk may be lost by their absence alone.
	order := chunks.Order{Verify: all, Leave: none}
	err := s.walk(ctx, pass{
		after:    p.through,
		rest:     idleRest,
		verifies: all,
		choose: func(e chunks.Entry) task {
			return func(ctx context.Context) (int, error) { return s.chunks.Mend(ctx, e.ID, order) }
		},
		finish: func(outcomes []outcome, through chunks.ID) bool {
			for _, o := range outcomes {
				p.Bytes += o.Stripe.Bytes(o.Stripe.On(s.up))
				p.add(o)
			}
			p.through = through
			s.report(Scrub, func(job *Job) { job.Done = p.Bytes })
			if time.Since(saved) > saveInterval {
				s.save(keyScrubbing, p.encode())
				saved = time.Now()
			}
			s.watch(func() { superseded = s.scrubbing.asked != asked })
			return !superseded
		},
	})
	switch {
	case ctx.Err() != nil:
		s.save(keyScrubbing, p.encode())
	case !superseded:
		p.note(err)
		s.finishScrub(p.Report, asked)
	}
}

func (s *Service) scrubMetadata(ctx context.Context) (r Report) {
	labels, labelErr := s.pool.ScrubLabels()
	journal, journalErr := s.journal.Scrub(ctx)
	r.Bytes, r.Repaired, r.Unrepaired = journal.Bytes, int64(journal.Repaired), int64(journal.Damaged-journal.Repaired)
	if labelErr == nil {
		r.Repaired += int64(labels)
	}
	if journal.Lost > 0 {
		r.note(fmt.Errorf("%d stripes of the journal are beyond repair: keep the state directory until a snapshot has replaced them", journal.Lost))
	}
	r.note(errors.Join(labelErr, journalErr, s.store.Verify(ctx)))
	return r
}

func (s *Service) finishScrub(r Report, asked uint64) {
	r.Finished = time.Now()
	s.save(keyScrubbed, r.appendTo(nil))
	s.save(keyScrubbing, nil)
	log := s.log.Info
	if r.Lost > 0 || r.Problem != "" {
		log = s.log.Error
	}
	log("scrub finished", "bytes", r.Bytes, "repaired", r.Repaired, "lost", r.Lost, "problem", r.Problem)
	s.update(func() {
		s.scrubbing.last, s.scrubbing.answered = &r, asked
		delete(s.jobs, Scrub)
	})
}
