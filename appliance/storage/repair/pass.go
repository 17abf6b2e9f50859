package repair

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
)

const (
	// listLength is how many records are read at a time.
	listLength = 512
	// The chunks of a batch are worked on at once, so that small ones share a journal record.
	batchChunks = 32
	batchBytes  = 12 << 20
	// A pass that reads a slow drive takes smaller batches. They would hold the memory
	// that clients need to read round that drive, and queue until it seemed to hang.
	slowBatchChunks = 2
	slowBatchBytes  = 1 << 20
	// maxRest keeps one slow request from stalling a job for long.
	maxRest = 2 * time.Second
)

// While clients use the pool, a job rests for this multiple of the time that it works.
const (
	urgentRest = 1
	idleRest   = 4
)

// pass is one walk over the chunks, in order of id.
type pass struct {
	after chunks.ID
	rest  int
	// verifies has the drives that the pass reads even if they are slow. It may be nil.
	verifies func(pool.DriveID) bool
	// choose returns the work that a chunk needs, or nil. It is called in order.
	choose func(chunks.Entry) task
	// finish takes the outcomes of a batch, and the id up to which all is done.
	// The pass ends early if it returns false.
	finish func(outcomes []outcome, through chunks.ID) bool
}

// task works on one chunk, and returns how many damaged shards it found.
type task func(context.Context) (damaged int, err error)

type outcome struct {
	chunks.Entry
	task    task
	damaged int
	err     error
}

// gone reports a chunk that was deleted after it was listed.
func gone(err error) bool { return errors.Is(err, chunks.ErrNotFound) }

func lost(err error) bool { return errors.Is(err, fault.Damaged) }

func (s *Service) walk(ctx context.Context, p pass) error {
	for {
		began, demand := time.Now(), s.chunks.Demand()
		entries, err := s.chunks.List(p.after, listLength)
		if err != nil || len(entries) == 0 {
			return err
		}
		if len(entries) == listLength { // a pass that finds little to do spends its time on the records
			s.yield(ctx, began, demand, urgentRest)
		}
		for len(entries) > 0 {
			if err := s.await(ctx, func() bool { return !s.paused }); err != nil {
				return err
			}
			var batch []outcome
			batch, entries = p.nextBatch(entries, s.meetsSlowDrive(p))
			if err := s.work(ctx, batch, p.rest); err != nil {
				return err
			}
			if !p.finish(batch, p.after) {
				return nil
			}
		}
	}
}

func (s *Service) meetsSlowDrive(p pass) bool {
	return p.verifies != nil && slices.ContainsFunc(s.pool.Drives(), func(d *pool.Drive) bool { return d.Slow() != nil && p.verifies(d.ID()) })
}

func (p *pass) nextBatch(entries []chunks.Entry, slow bool) (batch []outcome, rest []chunks.Entry) {
	mostChunks, mostBytes := batchChunks, batchBytes
	if slow {
		mostChunks, mostBytes = slowBatchChunks, slowBatchBytes
	}
	for bytes := 0; len(entries) > 0 && len(batch) < mostChunks && bytes < mostBytes; entries = entries[1:] {
		entry := entries[0]
		if task := p.choose(entry); task != nil {
			batch, bytes = append(batch, outcome{Entry: entry, task: task}), bytes+entry.Stripe.Size
		}
		p.after = entry.ID
	}
	return batch, entries
}

// work runs a batch, and then yields to the clients if there were any.
func (s *Service) work(ctx context.Context, batch []outcome, rest int) error {
	began, demand := time.Now(), s.chunks.Demand()
	var wg sync.WaitGroup
	for i := range batch {
		wg.Go(func() {
			o := &batch[i]
			if o.damaged, o.err = o.task(ctx); gone(o.err) {
				o.damaged, o.err = 0, nil
			}
		})
	}
	wg.Wait()
	s.yield(ctx, began, demand, rest)
	return context.Cause(ctx)
}

// yield rests for a multiple of the time since began, unless the demand is still what it was then.
func (s *Service) yield(ctx context.Context, began time.Time, demand uint64, rest int) {
	if s.chunks.Demand() != demand {
		var wait func(context.Context, time.Duration)
		s.watch(func() { wait = s.rest })
		wait(ctx, min(time.Duration(rest)*time.Since(began), maxRest))
	}
}
