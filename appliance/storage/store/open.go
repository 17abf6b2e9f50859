package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"os"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

// idsPerEpoch spaces the ids of one start from those of the next.
const idsPerEpoch = 1 << 36

// Config is what a store is made of.
type Config struct {
	// Dir holds the index. It is made if it is missing.
	Dir     string
	Journal Journal
	Log     *slog.Logger
	// Salvage serves, read-only, the newest metadata that either the index or a
	// damaged journal has, and keeps the index whatever is wrong with it.
	Salvage bool
	// Progress, if set, is called as the index is rebuilt.
	Progress func(done, total int64)
	// CacheBytes bounds the cache of values read from the index. Zero means 32 MiB.
	CacheBytes int
	// OverlayBytes bounds the writes that are not in the index yet, give or take
	// four transactions. Zero means 32 MiB.
	OverlayBytes int
	// Lease, if set, returns an error unless this node is certain that no other has taken the pool
	// over. Every transaction but Glance calls it after reading, unless a durable record of its own
	// proves the same. It may block briefly, and is called without locks.
	Lease func() error
	// Follower, if set, is the one that has been keeping the index in Dir. Open takes the index from
	// it as it is, in a time that doesn't depend on its size. The follower must not be used again
	// until the store is closed or Open has failed.
	Follower *Follower
}

// withDefaults fills in what was left out.
func (c Config) withDefaults() Config {
	c.CacheBytes = cmp.Or(c.CacheBytes, 32<<20)
	c.OverlayBytes = cmp.Or(c.OverlayBytes, 32<<20)
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	return c
}

func (c Config) index() index.Config {
	return index.Config{Dir: c.Dir, CacheBytes: c.CacheBytes, BatchBytes: int64(c.OverlayBytes / maxTables), Log: c.Log}
}

// Open brings the index up to the journal's end, rebuilding it if it is missing,
// stale or damaged, and starts the store. It writes nothing to the journal.
func Open(ctx context.Context, config Config) (*Store, error) {
	config = config.withDefaults()
	r, err := recoverIndex(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("open the metadata store in %s: %w", config.Dir, err)
	}
	reader, err := r.index.Reader()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the metadata store in %s: %w", config.Dir, err), r.index.Close())
	}
	s := &Store{
		config: config, log: config.Log, index: r.index, seed: maphash.MakeSeed(),
		bytes:       r.at.sums.bytes(),
		layers:      &layers{tables: newOverlay(), reader: reader, indexed: r.at},
		durable:     *r.at,
		groups:      make(chan *group, maxQueuedGroups),
		wakeIndexer: make(chan struct{}, 1), wakeSnapshots: make(chan struct{}, 1),
		failed: make(chan struct{}), closing: make(chan struct{}),
	}
	s.room.L = &s.writer
	_, epoch := config.Journal.Identity()
	s.nextID.Store(max(r.at.nextID, epoch*idsPerEpoch, 1))
	if config.Salvage {
		s.refusal = fault.New(fault.ReadOnly, "the pool is being salvaged, and takes no writes")
	} else if err := errors.Join(s.checkRoom(), s.checkpoint(r.at)); err != nil {
		return nil, errors.Join(fmt.Errorf("open the metadata store in %s: %w", config.Dir, err), s.index.Close())
	}
	s.start(context.WithoutCancel(ctx), r.verified || config.Salvage)
	return s, nil
}

func recoverIndex(ctx context.Context, config Config) (*recovery, error) {
	if config.Salvage {
		return salvage(ctx, config)
	}
	r, err := resume(ctx, config)
	if !useless(err) {
		return r, err
	}
	if _, last := config.Journal.Bounds(); last > 0 {
		config.Log.Warn("rebuilding the metadata index from the drives", "directory", config.Dir, "reason", err)
	}
	return rebuild(ctx, config)
}

// useless reports whether err says that there is no index worth keeping.
func useless(err error) bool {
	return errors.Is(err, index.ErrDamaged) || errors.Is(err, errStale) || errors.Is(err, os.ErrNotExist)
}

func (s *Store) start(ctx context.Context, verified bool) {
	ctx, s.stop = context.WithCancel(ctx)
	s.startCommitting(s.durable)
	s.background.Go(func() { s.runIndexer(ctx) })
	s.background.Go(func() { s.runSnapshots(ctx) })
	if !verified {
		s.background.Go(func() {
			if s.Verify(ctx) == nil {
				s.log.Debug("the metadata index agrees with the journal")
			}
		})
	}
}

// Stats describes a store at one moment.
type Stats struct {
	// Bytes is the size of all keys and values, with six bytes for each pair.
	Bytes int64
	// Records counts the durable records since the pool was made, and Indexed those that are in the index.
	Records, Indexed uint64
	// Refusal says why writes, or all but freeing ones, are refused for a reason other than a full pool.
	Refusal error
}

// Stats returns the store's present state.
func (s *Store) Stats() Stats {
	s.writer.Lock()
	defer s.writer.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{s.bytes, s.durable.number, s.layers.indexed.number, cmp.Or(s.Err(), s.refusal, s.shortage.err)}
}
