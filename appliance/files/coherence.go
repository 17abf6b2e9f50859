package files

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// A kernel that has been sent an inode takes a moment to enter it in its cache,
// and until then ignores what it is told about it.
const (
	retryPause = 5 * time.Millisecond
	maxRetries = 20
)

// Cache is what a kernel remembers of a mount.
type Cache interface {
	// Drop obeys notices in order, and returns those about inodes that the kernel
	// doesn't have. It may wait for that kernel's requests, so no request may
	// wait for it while it holds a lock.
	Drop(notices []Notice) (unknown []Notice)
}

// Notice is one thing for a kernel to drop.
type Notice struct {
	Inode   Inode
	Entry   string // a name in the directory; empty for the inode's attributes
	Content bool   // its pages as well as its attributes
}

// watch hears of every change to the tree. S3 gets its answer only after every
// kernel has been told. A mount can't wait for that: two mounts could each hold
// the directory that the other wants to change.
func (s *Service) watch(by catalog.Actor, b *catalog.Bucket, changes []tree.Change) {
	s.treeChanges.Add(1)
	mount, _ := by.(*actor)
	s.mu.Lock()
	sessions := s.sessions
	s.mu.Unlock()
	for _, session := range sessions {
		if session.scope.Tenant != b.Tenant || mount != nil && mount.session == session {
			continue
		}
		s.announcements.Add(1)
		notices := session.notices(changes)
		if mount != nil {
			session.notifier.post(notices...)
		} else {
			session.notifier.post(session.notifier.deliver(notices)...)
		}
	}
}

// notices returns what changes mean to the session's kernel.
func (s *Session) notices(changes []tree.Change) (notices []Notice) {
	s.mu.Lock()
	defer s.mu.Unlock()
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
				session.notifier.post(n)
			}
		}
	}
}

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
	for _, n := range s.nodes { // in random order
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
				session.notifier.post(Notice{Inode: n.dir, Entry: n.name})
			}
		}
		if excess--; excess == 0 {
			return
		}
	}
}

// notifier tells one kernel what to drop, from a goroutine that holds nothing.
type notifier struct {
	session *Session
	cache   Cache

	mu      sync.Mutex
	changed sync.Cond
	queue   []Notice
	queued  map[Notice]struct{}
	// taken and delivered count batches.
	taken, delivered uint64
	stopped          bool
}

func newNotifier(session *Session, cache Cache) *notifier {
	n := &notifier{session: session, cache: cache, queued: map[Notice]struct{}{}}
	n.changed.L = &n.mu
	go n.run()
	return n
}

func (n *notifier) post(notices ...Notice) {
	if len(notices) == 0 {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, one := range notices {
		if _, repeated := n.queued[one]; !repeated && !n.stopped {
			n.queue, n.queued[one] = append(n.queue, one), struct{}{}
		}
	}
	n.changed.Broadcast()
}

// deliver returns the notices that came too early.
func (n *notifier) deliver(notices []Notice) (early []Notice) {
	if len(notices) == 0 {
		return nil
	}
	return slices.DeleteFunc(n.cache.Drop(notices), func(one Notice) bool { return !n.session.knows(one.Inode) })
}

func (n *notifier) run() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for !n.stopped {
		if len(n.queue) == 0 {
			n.changed.Wait()
			continue
		}
		batch := n.queue
		n.queue, n.taken = nil, n.taken+1
		clear(n.queued)
		n.mu.Unlock()
		for retries := 0; ; retries++ {
			if batch = n.deliver(batch); len(batch) == 0 || retries == maxRetries {
				break
			}
			time.Sleep(retryPause)
		}
		n.mu.Lock()
		n.delivered++
		n.changed.Broadcast()
	}
}

// catchUp waits until all that has been posted so far is delivered. Only a
// request for which the kernel holds no inode and no page may call it.
func (n *notifier) catchUp() {
	n.mu.Lock()
	defer n.mu.Unlock()
	goal := n.taken + uint64(min(len(n.queue), 1))
	for n.delivered < goal && !n.stopped {
		n.changed.Wait()
	}
}

func (n *notifier) stop() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stopped = true
	n.changed.Broadcast()
}
