// Package chunks stores immutable rows of frames, each row as one stripe, and
// counts the references to them. Others name a chunk by its id alone, so it
// can be healed or moved without their knowing.
//
// A chunk's record and the records of the regions that it occupies change in
// one transaction, whose journal record waits for the shards to be flushed.
// Space is reused only once the transaction that gave it up is durable and
// the reads under way have ended. docs/internals/format-chunks.md gives the records.
package chunks

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Limits of a chunk.
const (
	MaxSize   = stripe.MaxSize // stored bytes, before parity
	MaxFrames = 256
	MaxHeader = 128 // bytes
)

const (
	defaultCacheBytes = 16 << 20
	maxSuspects       = 1024
)

// ErrNotFound reports an id that names no chunk.
var ErrNotFound = errors.New("no such chunk")

// ID names a chunk. It is never zero, and never used twice.
type ID uint64

// Placement says where a chunk lies and how it is protected. Its zero value is
// the pool's default.
type Placement struct {
	// Class is the class of drives; empty means the standard class.
	Class string
	// Data is the most data shards; 0 means as many as the drives allow.
	Data int
	// Parity is the number of parity shards. With Data also 0, 0 means the pool's, and a respread gives it that in any case.
	Parity int
	// Sites are the only ones of a grid that get shards.
	Sites Sites
}

// Config is what a Store is made from.
type Config struct {
	Store   *store.Store
	Stripes *stripe.IO
	// Buffers lends what it can spare for the frames that were read lately.
	Buffers *buffer.Pool
	// CacheBytes bounds the records kept in memory; 0 means 16 MiB.
	CacheBytes int64
	// Repairing works the free map out from the chunks, as the stored one may be wrong.
	Repairing bool
	// Hurried has Open return before the free map is loaded, which takes longer the more the pool
	// holds. A failure to load it then goes to Log.
	Hurried bool
	Log     *slog.Logger
}

// Store holds the chunks of one pool. It is safe for concurrent use.
type Store struct {
	store    *store.Store
	stripes  *stripe.IO
	pool     *pool.Pool
	space    *space.Space
	cache    *cache
	hot      *hotFrames
	suspects chan ID
	overflow chan struct{}
	activity atomic.Uint64
	writers  writers
	// ownTransactions counts those that this store runs itself.
	ownTransactions atomic.Uint64
	// salvage lends the one buffer in which a chunk is put together frame by frame.
	salvage *buffer.Pool
	// stopLoading is nil unless the free map is loaded in the background.
	stopLoading func()
	loading     sync.WaitGroup
}

// Open loads the free map and lets allocation begin. The journal must have
// claimed its own stripes by then.
func Open(config Config) (*Store, error) {
	s := &Store{
		store: config.Store, stripes: config.Stripes, pool: config.Stripes.Pool(), space: config.Stripes.Space(),
		cache:    newCache(cmp.Or(config.CacheBytes, defaultCacheBytes)),
		hot:      newHotFrames(config.Buffers),
		suspects: make(chan ID, maxSuspects),
		overflow: make(chan struct{}, 1),
		salvage:  buffer.NewPool(int64(buffer.Cost(MaxSize))),
	}
	if config.Hurried && !config.Repairing {
		if err := s.loadInBackground(config.Log); err != nil {
			return nil, fmt.Errorf("load the free map: %w", err)
		}
		return s, nil
	}
	claim := s.claimRegions
	if config.Repairing {
		claim = s.claimSurveyed
	}
	if err := s.store.View(claim); err != nil {
		return nil, fmt.Errorf("load the free map: %w", err)
	}
	s.space.Loaded()
	return s, nil
}

// Close frees the store's own memory.
func (s *Store) Close() {
	if s.stopLoading != nil {
		s.stopLoading()
		s.loading.Wait()
	}
	s.hot.close()
	s.salvage.Close()
}

// shape fills in the defaults of p.
func (s *Store) shape(p Placement) stripe.Shape {
	if p.Data == 0 && p.Parity == 0 {
		p.Parity = s.pool.Parity()
	}
	if s.pool.InGrid() {
		p.Parity = max(1, p.Parity) // a grid can lose any one node, whatever a rule asks for
	}
	return stripe.Shape{Class: space.Within(cmp.Or(p.Class, pool.StandardClass), string(p.Sites)), Data: p.Data, Parity: p.Parity}
}

// Placed reports whether c was written for this placement.
func (s *Store) Placed(c *Chunk, p Placement) bool {
	return s.current(c.shape) == s.current(s.shape(p))
}

// Admit fails with fault.Full unless the metadata has room to grow by so many bytes.
func (s *Store) Admit(bytes int) error { return s.explain(s.stripes.Space().Admit(int64(bytes))) }

// Usable returns how many bytes of large chunks still fit a placement.
func (s *Store) Usable(p Placement) int64 {
	shape := s.shape(p)
	return s.stripes.Space().Usable(shape.Class, shape.Parity)
}

// Fits reports whether a placement has room for so many bytes, and the drives and sites for all the shards that it asks for.
func (s *Store) Fits(p Placement, size int64) bool {
	shape, room := s.shape(p), s.stripes.Space()
	return room.Width(shape.Class, shape.Parity) >= max(1, shape.Data)+shape.Parity && !s.lacksSite(p, shape) && room.HasRoom(shape.Class, shape.Parity, max(size, 0))
}

// Unplaced reports whether a write failed because its placement lacks drives or room.
func Unplaced(err error) bool {
	return errors.Is(err, space.ErrTooFewDrives) || errors.Is(err, space.ErrFull)
}

// Unreachable reports whether a failure is due to a node that is away, and will end with its return.
func Unreachable(err error) bool { return device.Away(err) }

// explain gives a failure to write the code by which front ends know it.
func (s *Store) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case s.pool.Writable() != nil:
		return fmt.Errorf("%w: %w", fault.New(fault.ReadOnly, "the pool takes no writes"), s.pool.Writable())
	case device.Away(err):
		return explainAbsence(err)
	case errors.Is(err, space.ErrFull):
		return fault.Wrap(fault.Full, "there is no room for the data", err)
	case errors.Is(err, space.ErrTooFewDrives):
		return fault.Wrap(fault.Unavailable, "the data can't be given its parity", err)
	}
	return err
}

// explainAbsence gives its code to a failure that a node's absence has caused.
func explainAbsence(err error) error {
	if device.Away(err) {
		return fault.Wrap(fault.Unavailable, "a node that has some of the data can't be reached", err)
	}
	return err
}

func damaged(id ID, cause error) error {
	return fault.Wrap(fault.Damaged, fmt.Sprintf("chunk %d can't be read", id), cause)
}

// Activity counts the calls of Read and Write, so that background work can yield to them.
func (s *Store) Activity() uint64 { return s.activity.Load() }

// Demand is Activity and all transactions but those that list, open and mend chunks.
// So it also changes while clients use only metadata.
func (s *Store) Demand() uint64 {
	return s.Activity() + s.store.Transactions() - s.ownTransactions.Load()
}

// Suspects delivers chunks that a read found damaged or that were written
// while a drive came or went.
func (s *Store) Suspects() <-chan ID { return s.suspects }

// Overflow delivers once Suspects has been full, and has left a chunk out.
func (s *Store) Overflow() <-chan struct{} { return s.overflow }

func (s *Store) suspect(id ID) {
	select {
	case s.suspects <- id:
		return
	default:
	}
	select {
	case s.overflow <- struct{}{}:
	default:
	}
}
