// Package store is the metadata store: an ordered map with serializable
// transactions, which is durable in the pool's journal.
//
// Writers run one at a time, into an overlay in memory. Their changes gather in
// groups, and each group becomes one journal record. What is durable moves on to
// the index in the state directory, and leaves the overlay. Readers see the
// overlay over the index, as of the last writer, and never wait for a writer.
//
// There is one visible state, which runs ahead of the drives. So each kind of
// transaction says what it waits for before it returns, and its caller must
// reveal nothing that it read until then.
//
// In a grid, another node may have taken the pool over, so a transaction also needs
// the read lease; see [Config.Lease]. A [Feed] hands the durable records to a
// [Follower] on another node, which keeps an index ready for a takeover.
package store

import (
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store/index"
	"github.com/basaltstore/basalt/appliance/storage/store/overlay"
)

// maxTables bounds the overlay. Writers wait while it has so many tables and the newest is full.
const maxTables = 4

type (
	overlayTable = overlay.Table[origin]
	node         = overlay.Node[origin]
)

// layers is what a transaction reads. It never changes.
type layers struct {
	tables  []*overlayTable // newest first; writers use the first
	frozen  []Seq           // the last write in each table but the first
	reader  *index.Reader
	indexed *position // what reader holds
}

// Store is the metadata store. Its methods may be called from any goroutine,
// but not from within a transaction, except for NewID.
//
// Its locks nest in the order snapshotting, indexing, writer, mu.
type Store struct {
	config Config
	log    *slog.Logger
	index  *index.Index
	seed   maphash.Seed
	nextID atomic.Uint64

	writer    sync.Mutex
	room      sync.Cond // on writer: the overlay has shrunk, or writes are refused
	changes   changes   // reused by each writer
	open      *group    // takes the next writer's changes, if not nil
	last      *ticket   // of the newest group
	lastWrite Seq
	bytes     int64 // of all entries
	refusal   error // why nothing can be written any more
	shortage  shortage

	mu      sync.Mutex
	layers  *layers // replaced under writer too
	durable position
	// durableSeq is the last transaction in the durable records.
	durableSeq Seq
	closed     bool
	closing    chan struct{} // closed when closed is set
	reads      uint64        // counts the calls of enter
	visible    atomic.Uint64 // the last writer that has ended
	users      sync.WaitGroup

	groups     chan *group
	committing sync.WaitGroup
	broken     atomic.Bool // the journal has failed

	feeds   []*Feed     // under mu
	feeding atomic.Bool // there are feeds

	snapshotting sync.Mutex
	indexing     sync.Mutex
	progress     indexProgress
	round        atomic.Pointer[time.Time] // when the indexer began its current round; nil between two

	wakeIndexer, wakeSnapshots chan struct{}
	stop                       context.CancelFunc
	background                 sync.WaitGroup

	failure atomic.Pointer[error]
	failed  chan struct{}
}

// Update runs fn as a writer, and returns when its changes, and all that it read,
// are durable. If fn returns an error, it changes nothing.
func (s *Store) Update(fn func(*Tx) error) error {
	after, recorded, err := s.write(fn, true)
	if recorded { // a deposed head's record never becomes durable
		return after.written.wait()
	}
	return s.reveal(after.written, err)
}

// UpdateNoWait is Update that doesn't wait for the drives. Its changes are visible at
// once and durable within moments. If fn fails, it waits as ViewNoWait does.
//
// Without the read lease it waits as Update does. It can't just fail, because
// its caller would take changes for undone that may yet become durable.
func (s *Store) UpdateNoWait(fn func(*Tx) error) error {
	after, recorded, err := s.write(fn, false)
	if err != nil {
		return s.reveal(after.promised, err)
	}
	if after.author != 0 {
		if lost := after.promised.wait(); lost != nil {
			return lost
		}
	}
	if err = s.CheckLease(); err != nil && recorded {
		return after.written.wait()
	}
	return err
}

// View runs fn as a reader, and returns when all that it read is durable.
func (s *Store) View(fn func(*Tx) error) error {
	seen, err := s.read(fn)
	return s.reveal(seen.written, err)
}

// ViewNoWait is View that doesn't wait for what UpdateNoWait wrote.
func (s *Store) ViewNoWait(fn func(*Tx) error) error {
	seen, err := s.read(fn)
	if lost := seen.written.lost(); lost != nil {
		return lost
	}
	return s.reveal(seen.promised, err)
}

// reveal returns the verdict of a transaction that wrote nothing, once its caller may act on it.
func (s *Store) reveal(read *ticket, verdict error) error {
	if lost := read.wait(); lost != nil {
		return lost
	}
	return outcome(s.CheckLease(), verdict)
}

// CheckLease returns an error of the kind fault.Unavailable if another node may have taken the pool
// over. Transactions check this themselves. It is for whoever answers a client, or acts on the outside
// world, from memory. It may block briefly, so it must not be called within a transaction.
func (s *Store) CheckLease() error {
	if s.config.Lease == nil {
		return nil
	}
	return fault.Wrap(fault.Unavailable, "this node can't confirm that it is still the grid's head", s.config.Lease())
}

// outcome prefers the journal's failure: a verdict on writes that were lost is void.
func outcome(lost, verdict error) error {
	if lost != nil {
		return lost
	}
	return verdict
}

// Sync returns when every transaction that was applied before it is durable.
func (s *Store) Sync() error {
	s.writer.Lock()
	last := s.last
	s.writer.Unlock()
	return last.wait()
}

// NewID returns a number above all that it has ever returned for this pool, crashes included.
func (s *Store) NewID() uint64 { return s.NewIDs(1) }

// NewIDs is NewID for a run of numbers, and returns the first.
func (s *Store) NewIDs(count uint64) uint64 { return s.nextID.Add(count) - count }

// Transactions counts those of every kind since Open, so that background work can yield to them.
func (s *Store) Transactions() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reads + s.visible.Load()
}

func (s *Store) read(fn func(*Tx) error) (origin, error) {
	tx := &Tx{store: s}
	var err error
	if tx.layers, tx.seq, err = s.enter(); err != nil {
		return origin{}, err
	}
	defer s.leave(tx.layers)
	err = tx.run(fn)
	return tx.seen, err
}

// enter returns the visible state, which stays readable until leave.
func (s *Store) enter() (*layers, Seq, error) {
	if err := s.Err(); err != nil {
		return nil, 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, 0, errClosed()
	}
	s.reads++
	s.users.Add(1)
	s.layers.reader.Hold()
	return s.layers, Seq(s.visible.Load()), nil
}

func (s *Store) leave(l *layers) {
	l.reader.Release()
	s.users.Done()
}

// setLayers needs the writer's lock.
func (s *Store) setLayers(l *layers) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.layers = l
}

func errClosed() error { return fault.New(fault.Unavailable, "the appliance is stopping") }

// Failed is closed when the index has proved damaged or unwritable. Every
// transaction fails from then on, with Err. Nothing durable is lost: the next
// Open rebuilds the index.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Err returns why Failed is closed, or nil.
func (s *Store) Err() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// condemn fails the store, and returns Err. In a salvage only the caller fails.
func (s *Store) condemn(cause error) error {
	if s.config.Salvage {
		return fault.New(fault.Damaged, cause.Error())
	}
	err := fault.New(fault.Unavailable, "the metadata index has failed, and is rebuilt from the drives at the next start")
	if s.failure.CompareAndSwap(nil, &err) {
		s.log.Error(err.Error(), "cause", errors.Join(cause, index.Condemn(s.config.Dir)))
		close(s.failed)
	}
	return s.Err()
}

// Close makes all that was applied durable, and closes the index. The journal must still be open.
func (s *Store) Close() error {
	s.writer.Lock()
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	if !again {
		close(s.closing)
		s.refuse(errClosed())
		s.last.hurry()
		close(s.groups)
	}
	s.writer.Unlock()
	if again {
		return nil
	}
	s.committing.Wait() // the journal may be waiting for a snapshot
	s.stop()
	s.background.Wait()
	s.users.Wait()
	if err := s.updateIndex(true); err != nil {
		s.log.Warn("could not bring the index up to date; the next start will", "error", err)
	}
	return errors.Join(s.last.lost(), closeIndex(s.index, s.config.Dir))
}
