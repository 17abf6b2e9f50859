// Package engine assembles the storage under the core: drives, pool, journal,
// metadata store, chunks and repair. It knows the order in which they start and stop.
package engine

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/repair"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// DefaultMemory is the budget for buffers and caches if none is given.
const DefaultMemory = 512 << 20

// IndexDir is the index's place in the state directory.
const IndexDir = "index"

// Drives says how drives are reached.
type Drives struct {
	// Queue carries the requests. If it is nil, the engine uses this machine's drives in the mode IO.
	Queue device.Queue
	IO    host.Mode
	// JournalClass names the drives for the journal; the standard class if empty.
	JournalClass string
}

// Config says which pool to open, and how.
type Config struct {
	Drives
	Paths    []string // of the drives, in any order
	StateDir string
	// Head is set by a grid's head, whose Queue then reaches all nodes. Paths are NODE:PATH, and may be left out.
	Head *pool.Head
	// OnRing and PlantRingOnOneNode are those of [journal.Options].
	OnRing             func(nodes []string)
	PlantRingOnOneNode bool
	// Lease and Follower are those of [store.Config]. The follower keeps the index in IndexDir.
	Lease    func() error
	Follower *store.Follower
	// ReadOnly writes nothing to the drives. Salvage does the same, and serves
	// what is left when more drives are missing than parity covers.
	ReadOnly, Salvage bool
	// Repairing opens the pool for a repair of its metadata. Nothing runs in the background, where
	// it would free or move data on the word of wrong counts.
	Repairing bool
	// Converting is that of [pool.Options].
	Converting bool
	// Memory is the budget in bytes for buffers and caches.
	Memory int64
	// RebuildAfter and ScrubInterval are those of [repair.Config].
	RebuildAfter, ScrubInterval time.Duration
	// Progress, if set, is called as a lost index is rebuilt.
	Progress func(done, total int64)
	Log      *slog.Logger // may be nil
}

// Engine is an open pool with all that stands directly on it.
type Engine struct {
	Pool    *pool.Pool
	Stripes *stripe.IO
	Journal *journal.Journal
	Store   *store.Store
	Chunks  *chunks.Store
	Repair  *repair.Service
	// Buffers is the memory for clients' data on its way to and from chunks.
	Buffers *buffer.Pool

	closers []func() error // in the order of opening
	close   func() error
}

// Open recovers a pool and starts its background work. The index in the state
// directory is rebuilt if it is missing, stale or damaged.
func Open(ctx context.Context, config Config) (*Engine, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	e := newEngine()
	err := e.openJournal(ctx, config)
	if err == nil {
		err = e.openStore(ctx, config)
	}
	if err == nil {
		e.Repair, err = repair.New(repair.Config{
			Store: e.Store, Chunks: e.Chunks, Stripes: e.Stripes, Journal: e.Journal,
			RebuildAfter: config.RebuildAfter, ScrubInterval: config.ScrubInterval, Log: config.Log,
		})
	}
	if err != nil {
		if config.Head != nil {
			err = explain(err)
		}
		return nil, errors.Join(err, e.Close())
	}
	if !config.Repairing {
		e.run(ctx, e.Stripes.Discard)
		e.run(ctx, e.Repair.Run)
	}
	return e, nil
}

func newEngine() *Engine {
	e := new(Engine)
	e.close = sync.OnceValue(func() (err error) {
		for _, closer := range slices.Backward(e.closers) {
			err = errors.Join(err, closer())
		}
		return err
	})
	return e
}

// Close makes every applied transaction durable and releases the drives. All
// users of the engine must have stopped. Further calls return the same.
func (e *Engine) Close() error { return e.close() }

func (e *Engine) onClose(closer func()) {
	e.closers = append(e.closers, func() error {
		closer()
		return nil
	})
}

// run does work in the background until the engine closes.
func (e *Engine) run(ctx context.Context, work func(context.Context)) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	e.onClose(func() {
		stop()
		running.Wait()
	})
}

func (e *Engine) openQueue(drives Drives, log *slog.Logger) (device.Queue, error) {
	if drives.Queue != nil {
		return drives.Queue, nil
	}
	queue, err := host.NewQueue(host.Options{Mode: drives.IO})
	if err != nil {
		return nil, err
	}
	e.closers = append(e.closers, queue.Close)
	if why := queue.Fallback(); why != nil && log != nil {
		log.Warn("io_uring is not usable, so pread and pwrite take its place", "error", why)
	}
	return queue, nil
}

func (e *Engine) openJournal(ctx context.Context, config Config) error {
	queue, err := e.openQueue(config.Drives, config.Log)
	if err != nil {
		return err
	}
	e.Pool, err = pool.Open(pool.Options{
		Queue: queue, Paths: config.Paths, Head: config.Head, JournalClass: config.JournalClass,
		ReadOnly: config.ReadOnly, Salvage: config.Salvage, Converting: config.Converting, Log: config.Log,
	})
	if err != nil {
		return err
	}
	e.closers = append(e.closers, e.Pool.Close)
	e.Stripes = stripe.New(e.Pool, e.shared(config)/8)
	e.onClose(e.Stripes.Close)
	e.Journal, err = journal.Open(ctx, e.Stripes, journal.Options{
		Salvage: config.Salvage, Log: config.Log, OnRing: config.OnRing, PlantRingOnOneNode: config.PlantRingOnOneNode,
	})
	if err != nil {
		return err
	}
	e.closers = append(e.closers, e.Journal.Close)
	return nil
}

// shared is the memory that the journal's ring, whose size is fixed, leaves to
// be shared out. What no share takes covers the journal's stripes and the index's own tables.
func (e *Engine) shared(config Config) int64 {
	memory := cmp.Or(config.Memory, DefaultMemory)
	return max(memory-e.Pool.Ring().Size(), memory/2)
}

func (e *Engine) openStore(ctx context.Context, config Config) (err error) {
	memory := e.shared(config)
	e.Buffers = buffer.NewPool(memory / 8 * 3)
	e.onClose(e.Buffers.Close)
	e.Store, err = store.Open(ctx, store.Config{
		Dir: filepath.Join(config.StateDir, IndexDir), Journal: storeJournal{e.Journal},
		CacheBytes: int(memory / 16), OverlayBytes: int(memory / 16),
		Log: config.Log, Progress: config.Progress, Salvage: config.Salvage, Lease: config.Lease, Follower: config.Follower,
	})
	if err != nil {
		return err
	}
	e.closers = append(e.closers, e.Store.Close)
	e.Journal.Expect(e.Store.Stats().Bytes)
	e.Chunks, err = chunks.Open(chunks.Config{
		Store: e.Store, Stripes: e.Stripes, Buffers: e.Buffers, CacheBytes: memory / 32,
		Repairing: config.Repairing, Hurried: config.Head != nil, Log: config.Log,
	})
	if err != nil {
		return err
	}
	e.onClose(e.Chunks.Close)
	return nil
}
