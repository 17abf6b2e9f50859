package repair

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// Kind names a job.
type Kind string

// The jobs.
const (
	Rebuild   Kind = "rebuild"  // replaces the shards of drives that are down or draining
	Verify    Kind = "verify"   // checks the shards of drives that have been away
	Respread  Kind = "respread" // rewrites stripes that are less safe or narrower than new ones
	Rebalance Kind = "rebalance"
	Scrub     Kind = "scrub"
)

// Job is the progress of some work, in bytes of shards.
type Job struct {
	Kind        Kind
	Done, Total int64
	Paused      bool
	// Err is what held up the last attempt. The job will try again.
	Err error
}

// Jobs returns the work under way, the most urgent first.
func (s *Service) Jobs() []Job {
	s.mu.Lock()
	defer s.mu.Unlock()
	var jobs []Job
	for _, kind := range []Kind{Rebuild, Verify, Respread, Rebalance, Scrub} {
		if job := s.jobs[kind]; job != nil {
			job.Paused = s.paused
			jobs = append(jobs, *job)
		}
	}
	return jobs
}

// Pause holds all jobs after the chunks that they have in hand. Reads still heal.
func (s *Service) Pause() { s.update(func() { s.paused = true }) }

// Resume ends a pause.
func (s *Service) Resume() { s.update(func() { s.paused = false }) }

// report changes a job's progress, and starts to list the job if it is new.
func (s *Service) report(kind Kind, change func(*Job)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	job := s.jobs[kind]
	if job == nil {
		job = &Job{Kind: kind}
		s.jobs[kind] = job
	}
	change(job)
	job.Total = max(job.Total, job.Done)
}

// reportLeft is for a job that knows what remains.
func (s *Service) reportLeft(kind Kind, left int64) {
	s.report(kind, func(job *Job) {
		job.Total = max(job.Total, left)
		job.Done = job.Total - left
	})
}

func (s *Service) unlist(kinds ...Kind) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, kind := range kinds {
		delete(s.jobs, kind)
	}
}

// update changes the state, and wakes all who watch it.
func (s *Service) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	close(s.changed)
	s.changed = make(chan struct{})
}

// watch reads the state, and returns a channel that is closed at its next change.
func (s *Service) watch(read func()) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	read()
	return s.changed
}

// await returns once ready, which is called with the state locked, is true.
func (s *Service) await(ctx context.Context, ready func() bool) error {
	for {
		var ok, stopped bool
		changed := s.watch(func() { ok, stopped = ready(), s.stopped })
		switch {
		case ok:
			return nil
		case stopped:
			return fault.New(fault.Unavailable, "the pool is being closed; the work goes on after the next start")
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// alarm returns a channel that delivers at t, or never if t is zero.
func alarm(t time.Time) <-chan time.Time {
	if t.IsZero() {
		return nil
	}
	return time.After(time.Until(t))
}
