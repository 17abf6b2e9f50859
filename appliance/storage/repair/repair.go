// Package repair keeps a pool's redundancy whole. It heals what reads find
// damaged, scrubs, rebuilds the shards of drives that have failed or are to
// leave, takes back drives that hung, verifies those that have been away,
// rebalances after an add, and respreads stripes that are worse than new ones.
//
// What is to be done follows from the labels and the chunks' records, so work
// goes on after a restart from where it stopped. One chunk that fails never
// stops a job.
package repair

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Config is what a Service is made from.
type Config struct {
	Store   *store.Store
	Chunks  *chunks.Store
	Stripes *stripe.IO
	Journal *journal.Journal
	// RebuildAfter is how long a drive may be down before its shards are rebuilt elsewhere.
	RebuildAfter time.Duration
	// ScrubInterval is the time from the end of one scrub to the start of the
	// next; 0 means that scrubs run only on demand.
	ScrubInterval time.Duration
	Log           *slog.Logger
}

// Service runs the jobs. It is safe for concurrent use.
type Service struct {
	store   *store.Store
	chunks  *chunks.Store
	stripes *stripe.IO
	pool    *pool.Pool
	journal *journal.Journal
	log     *slog.Logger

	// admin lets one change of membership be judged and made at a time.
	admin sync.Mutex

	mu sync.Mutex
	// changed is closed and replaced when anything below it changes.
	changed       chan struct{}
	rebuildAfter  time.Duration
	scrubInterval time.Duration
	rest          func(context.Context, time.Duration)
	paused        bool
	stopped       bool
	jobs          map[Kind]*Job
	tending       tending
	scrubbing     scrubbing
	spreading     spreading
}

// New returns a service that does nothing until it is run.
func New(config Config) (*Service, error) {
	s := &Service{
		store: config.Store, chunks: config.Chunks, stripes: config.Stripes, pool: config.Stripes.Pool(), journal: config.Journal,
		log:     cmp.Or(config.Log, slog.New(slog.DiscardHandler)),
		changed: make(chan struct{}), rebuildAfter: config.RebuildAfter, scrubInterval: config.ScrubInterval,
		jobs: make(map[Kind]*Job), rest: pause.For,
	}
	return s, s.store.View(s.loadState)
}

// Run does the work until ctx ends.
func (s *Service) Run(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { s.runHealing(ctx) })
	wg.Go(func() { s.scrubAfterOverflows(ctx) })
	wg.Go(func() { s.runDrives(ctx) })
	wg.Go(func() { s.runScrubs(ctx) })
	wg.Go(func() { s.runReturns(ctx) })
	wg.Go(func() { s.runRespreads(ctx) })
	wg.Wait()
	s.update(func() { s.stopped = true })
}

// SetSchedule replaces the two durations of the Config.
func (s *Service) SetSchedule(rebuildAfter, scrubInterval time.Duration) {
	s.update(func() { s.rebuildAfter, s.scrubInterval = rebuildAfter, scrubInterval })
}

func (s *Service) runHealing(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case id := <-s.chunks.Suspects():
			s.heal(ctx, id)
		}
	}
}

func (s *Service) heal(ctx context.Context, id chunks.ID) {
	if s.pool.Writable() != nil {
		return
	}
	damaged, err := s.chunks.Mend(ctx, id, chunks.Order{Verify: all, Leave: s.plan().leaves})
	switch {
	case gone(err) || ctx.Err() != nil:
	case device.Away(err), damaged == 0 && len(s.pool.NodesAway()) > 0 && chunks.Unplaced(err):
		s.log.Debug("a chunk can't be checked or moved while a node is away", "chunk", id, "error", err)
	case err != nil:
		s.log.Error("a damaged chunk can't be healed; run `basalt scrub --wait`", "chunk", id, "error", err)
	case damaged > 0:
		s.log.Warn("healed a damaged chunk", "chunk", id, "shards", damaged)
	}
}

func (s *Service) up(id pool.DriveID) bool { return s.pool.Drive(id).Up() }
