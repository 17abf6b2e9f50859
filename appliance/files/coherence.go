package files

import (
	"strings"
	"sync"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// Cache is what a kernel remembers of a mount.
type Cache interface {
	// Drop obeys notices in order, and returns those about inodes that the kernel
	// doesn't have. It may wait for that kernel's requests, so no request may
	// wait for it while it holds a lock.
	Drop(notices []Notice) (unknown []Notice)
}

// ExpiringCache is a Cache that may be able to obey Notice.Expire.
type ExpiringCache interface {
	Cache
	CanExpire() bool
}

// Notice is one thing for a kernel to drop.
type Notice struct {
	Inode   Inode
	Entry   string // a name in the directory; empty for the inode's attributes
	Content bool   // its pages as well as its attributes
	// Expire has the kernel ask again before it uses the entry. Dropping an entry
	// that is still right would detach the processes and the mounts that are in it.
	Expire bool
}

// Listener brings notices to one kernel. It is called with Service.mu held, except where it waits.
type Listener interface {
	// Post queues notices, and returns at once. The mark stands for them, and for
	// anything else that the kernel must drop before it is up to date. Zero is nothing.
	Post(notices ...Notice) Mark
	// Await returns once the kernel has dropped what the mark stands for, or can't be using it any more.
	Await(Mark)
	// CatchUp waits until all that has been posted so far is delivered. Only a
	// request for which the kernel holds no inode and no page may call it.
	CatchUp()
	Stop()
}

// Mark is a place in a listener's queue.
type Mark uint64

// watch hears of every change to the tree. S3 gets its answer only after every
// kernel has been told. A mount can't simply wait for that: two mounts could each hold
// the directory that the other wants to change. See [Session.AwaitOthers].
func (s *Service) watch(by catalog.Actor, b *catalog.Bucket, changes []tree.Change) {
	s.treeChanges.Add(1)
	mount, _ := by.(*actor)
	var waits []func()
	s.mu.Lock()
	for _, session := range s.sessions {
		if session.scope.Tenant != b.Tenant || mount != nil && mount.session == session {
			continue
		}
		s.announcements.Add(1)
		notices := session.notices(changes)
		if mount != nil {
			session.tell(mount.session, notices...)
		} else if local, ok := session.listener.(*Notifier); ok {
			if len(notices) > 0 {
				waits = append(waits, func() { local.Deliver(notices) })
			}
		} else if mark := session.listener.Post(notices...); mark != 0 {
			waits = append(waits, func() { session.listener.Await(mark) })
		}
	}
	s.mu.Unlock()
	awaitAll(waits)
}

// awaitAll runs waits side by side, so that several silent mounts delay a caller no longer than one.
func awaitAll(waits []func()) {
	if len(waits) == 0 {
		return
	}
	var others sync.WaitGroup
	for _, wait := range waits[1:] {
		others.Go(wait)
	}
	waits[0]()
	others.Wait()
}

// tell posts what another session's change means to this one's kernel. by may be nil. The caller holds s.mu.
func (s *Session) tell(by *Session, notices ...Notice) {
	if mark := s.listener.Post(notices...); mark != 0 && by != nil && (by.remote != nil || s.remote != nil) {
		if by.unheard == nil {
			by.unheard = map[*Session]Mark{}
		}
		by.unheard[s] = max(by.unheard[s], mark)
	}
}

// KernelLock says whether a kernel holds an inode's lock during a request. It does for all that change
// or sync something, and doesn't for a close.
type KernelLock bool

// The two cases.
const (
	Unlocked KernelLock = false
	Locked   KernelLock = true
)

// AwaitOthers returns once the kernels of other machines have dropped what this session has changed. A request
// that holds a lock leaves out those that are waiting so themselves, as each may hold what the other must drop.
func (s *Session) AwaitOthers(held KernelLock) {
	if s.remotes.Load() == 0 {
		return
	}
	var waits []func()
	s.mu.Lock()
	for other, mark := range s.unheard {
		if held == Locked && other.waits > 0 {
			continue
		}
		waits = append(waits, func() {
			other.listener.Await(mark)
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.unheard[other] == mark {
				delete(s.unheard, other)
			}
		})
	}
	if len(waits) > 0 && held == Locked {
		s.waits++
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.waits--
		}()
	}
	s.mu.Unlock()
	awaitAll(waits)
}

// notices returns what changes mean to the session's kernel. The caller holds s.mu.
func (s *Session) notices(changes []tree.Change) (notices []Notice) {
	for _, c := range changes {
		if !c.Kept && s.lookups[c.Dir] > 0 && (c.Dir != tenantRoot || c.Name != "") {
			if name := strings.TrimSuffix(c.Name, "/"); name != "" {
				notices = append(notices, Notice{Inode: c.Dir, Entry: name})
			}
			notices = append(notices, Notice{Inode: c.Dir})
		}
		if c.Inode != 0 && s.lookups[c.Inode] > 0 {
			notices = append(notices, Notice{Inode: c.Inode})
		}
	}
	return notices
}

// notifyOthers posts a notice about a change that the catalog doesn't announce, to every
// kernel that knows the inode except that of the session given, which may be nil.
func (s *Service) notifyOthers(except *Session, n Notice) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		if session != except {
			s.announcements.Add(1)
			if session.lookups[n.Inode] > 0 {
				session.tell(except, n)
			} else if except != nil && except.scope.Tenant == session.scope.Tenant {
				session.tell(except)
			}
		}
	}
}

// maxTrimSteps bounds how long Trim holds up the mounts. A step is one inode of one session.
const maxTrimSteps = 1 << 20

// Trim asks the kernels to let go of files while they know more inodes than is
// allowed. Left to itself, a kernel keeps them until the machine's memory is full.
// Run calls it.
func (s *Service) Trim() {
	s.mu.Lock()
	defer s.mu.Unlock()
	excess := len(s.nodes) - s.config.MaxInodes
	if s.config.MaxInodes == 0 || excess <= 0 {
		return
	}
	steps := maxTrimSteps
	for _, n := range s.nodes { // in random order
		if steps -= len(s.sessions); steps < 0 {
			return
		}
		if n.directory || !n.mu.TryRLock() {
			continue
		}
		open := n.file != nil
		n.mu.RUnlock()
		if open {
			continue
		}
		for _, session := range s.sessions {
			if session.lookups[n.id] > 0 {
				session.listener.Post(Notice{Inode: n.dir, Entry: n.name})
			}
		}
		if excess--; excess == 0 {
			return
		}
	}
}
