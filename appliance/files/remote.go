package files

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

// MaxRemoteLocks is the number of locked ranges that a mount on another machine can hold.
const MaxRemoteLocks = 32768

// ErrTooManyOpen refuses to open a file for a mount on another machine.
var ErrTooManyOpen = errors.New("too many files are open")

// SessionID names the session of a mount on another machine. It outlasts restarts.
type SessionID uint64

// Client describes a mount on another machine.
type Client struct {
	Holder string // who the machine has proved to be
	Name   string // the mount's, for the audit log
	Scope  Scope
	Lease  time.Duration // the longest for which its kernel may trust an answer
}

// Remote is the session of a mount on another machine, whose programs outlive the service.
//
// Its changes don't wait for the drives, any more than a local mount's do. Instead the mount keeps
// them until a Checkpoint, and makes them again if the next service lacks them. That rests on these rules:
//
//  1. The session is recorded in the store before it changes, locks or caches anything.
//  2. Each change has a number, and the transaction that stores it writes a [Receipt].
//  3. It is shown nobody else's change before that is durable: see Session.actIn and SaveOthers.
//     So its own changes are all that a crash can take from it, and no other mount's depend on them.
//  4. When a file that it has open loses or changes its name, the same transaction leaves a trace.
//  5. After a restart it is absent until it has Resumed or been evicted. Meanwhile its tenant's drafts are
//     held, no new lock is granted, and what others change is traced, so that a late replay can't overwrite it.
//
// The mount is not trusted. Its caller must Hold each inode that a call names, and make no call after Evict or Suspend.
type Remote struct {
	*Session
	ID     SessionID
	Client Client

	// floor is the record's, as of the last transaction, and ended says that the record has been deleted.
	floor atomic.Uint64
	ended atomic.Bool

	recording sync.Mutex // held while the record is being written
	state     sync.Mutex
	record    sessionRecord // as it is on the drives
	recorded  bool
	begun     callSet
}

func (s *Service) newRemote(id SessionID, record sessionRecord) *Remote {
	name := record.Holder + ":" + record.Name
	r := &Remote{Session: s.newSession(name, record.Scope), ID: id, Client: record.Client, record: record}
	r.remote = r
	r.floor.Store(record.floor)
	r.locks.Limit(r.id, MaxRemoteLocks)
	s.remotes.Add(1)
	return r
}

func (s *Session) holder() string {
	if s.remote == nil {
		return ""
	}
	return s.remote.Client.Holder
}

// Admit begins the session of a mount on another machine. It isn't recorded yet: see Record.
func (s *Service) Admit(client Client, listener Listener) (*Remote, error) {
	var id [8]byte
	rand.Read(id[:])
	r := s.newRemote(SessionID(binary.BigEndian.Uint64(id[:])|1), sessionRecord{
		Client: client, generation: s.recovery.generation, floor: FirstCall,
		inodes: [2]Inode{Inode(s.store.NewIDs(CallWindow)), Inode(s.store.NewIDs(CallWindow))},
	})
	if err := r.Listen(listener); err != nil {
		r.Suspend()
		return nil, err
	}
	return r, nil
}

// Listen must be called once for each session of Service.Absent. It fails if the mounted bucket is gone.
func (r *Remote) Listen(listener Listener) error { return r.attach(r.Session, listener) }

// Hold keeps inodes that the session has looked up from being forgotten, until release is called.
// It returns the first that it hasn't looked up, or not since Reset, instead.
func (r *Remote) Hold(ids []Inode) (release func(), unknown Optional[Inode]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range ids {
		if r.lookups[id] == 0 {
			return nil, To(id)
		}
	}
	for _, id := range ids {
		r.nodes[id].references++
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, id := range ids {
			r.release(r.nodes[id])
		}
	}, unknown
}

// Reset forgets every lookup, as those of a broken connection can't be counted. The mount must drop its caches.
func (r *Remote) Reset() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id := range r.lookups {
		if id != r.root {
			r.uncount(id)
		}
	}
	r.lookups = map[Inode]uint64{r.root: 1} // an emptied map would keep its memory
}

// KnownInodes returns how many the session has looked up. One with long names counts as several.
func (r *Remote) KnownInodes() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.weight
}

// HeldLocks returns how many ranges it has locked.
func (r *Remote) HeldLocks() int { return MaxRemoteLocks - r.locks.Room(r.id) }

// NameOf returns the entry through which a file was last reached, for a later Reclaim.
func (r *Remote) NameOf(id Inode) (at Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := r.nodes[id]; n != nil {
		at = Name{n.dir, n.name}
	}
	return at
}

// CheckLease fails if another node may have taken the pool over. It must be called before any answer is sent.
func (s *Service) CheckLease() error { return s.store.CheckLease() }

// Undone reports whether the store has taken back changes that were answered, or is about to.
func (s *Service) Undone() bool { return s.store.Undone() }

// SaveOthers makes other mounts' changes to an open file durable. It must follow each call that
// has read or changed the file, before that is answered.
func (r *Remote) SaveOthers(id Inode) error {
	n := r.find(id)
	if n == nil {
		return nil
	}
	n.mu.RLock()
	f := n.file
	shared := f != nil && slices.ContainsFunc(f.changers, func(c changer) bool { return c.session != r.Session })
	var seen uint64
	if shared {
		seen = f.changes
	}
	n.mu.RUnlock()
	if !shared {
		return nil
	}
	// A file that can't be saved, as in a full pool, can still be read.
	unsaved := r.save(n)
	if err := r.store.Sync(); err != nil || unsaved != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	f.changers = slices.DeleteFunc(f.changers, func(c changer) bool { return c.changes <= seen })
	return nil
}

// SaveFile waits until an open file's changes are durable, without publishing them.
func (r *Remote) SaveFile(h *Handle) error { return errors.Join(r.save(h.node), r.store.Sync()) }

// Checkpoint makes every change durable that had been answered before it, except for the files that it
// returns, which could not be saved. No call below floor will be sent again.
func (r *Remote) Checkpoint(floor uint64) (unsaved []Inode, _ error) {
	unsaved = r.saveOwn()
	return unsaved, r.raiseFloor(floor)
}

// saveOwn saves the files that the session has changed, and returns those that it couldn't. It doesn't wait for the drives.
func (r *Remote) saveOwn() (unsaved []Inode) {
	r.mu.Lock()
	nodes := slices.Collect(maps.Keys(r.unsaved))
	r.mu.Unlock()
	failed := make([]bool, len(nodes))
	var saves errgroup.Group
	saves.SetLimit(parallelSaves)
	for i, n := range nodes {
		if by := n.changedBy.Load(); by == r.id || by == severalSessions && r.hasChanged(n) {
			saves.Go(func() error {
				failed[i] = r.save(n) != nil
				return nil
			})
		}
	}
	_ = saves.Wait() // none fails
	for i, n := range nodes {
		if failed[i] && r.knows(n.id) {
			unsaved = append(unsaved, n.id)
		}
	}
	return unsaved
}

// hasChanged reports whether the session has changes to an open file that are not known to be durable.
func (r *Remote) hasChanged(n *node) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.file != nil && slices.ContainsFunc(n.file.changers, func(c changer) bool { return c.session == r.Session })
}

// Evict durably deletes the session's record, so that it can't return. Only then may its handles
// be closed, which releases its locks. Suspend must follow that.
func (r *Remote) Evict() error {
	r.recording.Lock()
	defer r.recording.Unlock()
	if r.ended.Load() {
		return nil
	}
	err := r.store.Update(func(tx *store.Tx) error {
		tx.Freeing()
		tx.Delete(r.ID.key())
		tx.OnApplied(func() { r.ended.Store(true) })
		return deleteReceipts(tx, r.ID, r.floor.Load(), r.floor.Load()+CallWindow)
	})
	if err != nil && r.Recorded() {
		r.ended.Store(false)
		return err
	}
	r.ended.Store(true)
	r.recovery.settle(r)
	return nil
}

// Suspend lets go of the session in memory, once its handles have been closed or set aside.
func (r *Remote) Suspend() {
	r.detach()
	r.locks.Limit(r.id, 0)
	r.remotes.Add(-1)
}

// SetAside is Close for a service that is about to stop, while the handle's mount goes on. It publishes
// nothing, and the locks stay. What can't be saved, the mount replays.
func (h *Handle) SetAside() {
	_ = h.session.save(h.node)
	n := h.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if h.closed {
		return
	}
	h.closed = true
	if n.file.handles--; n.file.handles == 0 {
		n.file.release()
		n.file = nil
	}
}
