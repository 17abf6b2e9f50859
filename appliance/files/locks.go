package files

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/files/filelock"
)

func (h *Handle) own(lock filelock.Lock) filelock.Lock {
	lock.Owner.Mount, lock.Handle = h.session.id, h.id
	return lock
}

// Conflict returns a lock that stands in the way of the one given. If there is none, its mode is Unlocked.
func (h *Handle) Conflict(lock filelock.Lock) (filelock.Lock, error) {
	if err := h.session.AwaitReclaims(nil); err != nil {
		return filelock.Lock{}, err
	}
	held, _ := h.session.locks.Conflict(uint64(h.node.id), h.own(lock))
	if !h.session.sharesMachineWith(held.Owner.Mount) {
		held.PID = 0 // it would name an unrelated process
	}
	return held, nil
}

func (s *Session) sharesMachineWith(mount uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, other := range s.sessions {
		if other.id == mount {
			return other.holder() == s.holder()
		}
	}
	return false
}

// TryLock takes or releases an advisory lock, or fails with filelock.ErrHeld.
func (h *Handle) TryLock(lock filelock.Lock) error {
	return h.take(nil, lock, func(own filelock.Lock) error { return h.session.locks.Try(uint64(h.node.id), own) })
}

// Lock is TryLock that waits, until cancel is closed.
func (h *Handle) Lock(cancel <-chan struct{}, lock filelock.Lock) error {
	return h.take(cancel, lock, func(own filelock.Lock) error { return h.session.locks.Wait(cancel, uint64(h.node.id), own) })
}

// take ends by waiting until this kernel has dropped its stale caches, so that the new holder sees what
// the last one wrote through another mount.
func (h *Handle) take(cancel <-chan struct{}, lock filelock.Lock, set func(filelock.Lock) error) error {
	s := h.session
	if h.tookLock.Store(true); lock.Mode != filelock.Exclusive {
		h.unlocking()
	}
	if lock.Mode == filelock.Unlocked {
		return set(h.own(lock))
	}
	if err := s.AwaitReclaims(cancel); err != nil {
		return err
	}
	if s.remote != nil {
		if err := s.remote.recordLocking(); err != nil {
			return err
		}
	}
	if err := set(h.own(lock)); err != nil {
		return err
	}
	if err := h.releaseIfClosed(); err != nil {
		return err
	}
	if err := h.takeOver(); err != nil {
		return err
	}
	s.listener.CatchUp()
	return nil
}

// unlocking precedes whatever may give up an exclusive lock on the file.
func (h *Handle) unlocking() {
	if r := h.session.remote; r != nil {
		r.unlocking(h.node)
	}
}

func (r *Remote) unlocking(n *node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Contains(n.unlockers, r) {
		n.unlockers = append(slices.DeleteFunc(n.unlockers, func(other *Remote) bool { return other.ended.Load() }), r)
	}
}

// takeOver makes durable what other machines did before they gave up a lock on the file. A lock may stand
// for any files, and its new holder reclaims it from the next head without waiting for their replays.
func (h *Handle) takeOver() error {
	s, n := h.session, h.node
	if s.remote == nil {
		return nil
	}
	n.handover.Lock()
	defer n.handover.Unlock()
	s.mu.Lock()
	earlier := slices.DeleteFunc(slices.Clone(n.unlockers), func(r *Remote) bool { return r == s.remote })
	n.unlockers = slices.DeleteFunc(n.unlockers, func(r *Remote) bool { return r != s.remote })
	s.mu.Unlock()
	if len(earlier) == 0 {
		return nil
	}
	for _, r := range earlier {
		r.saveOwn() // files that can't be saved, as in a full pool, can still be locked
	}
	err := s.store.Sync()
	if err != nil {
		for _, r := range earlier {
			r.unlocking(n)
		}
	}
	return err
}

// releaseIfClosed follows each grant of a lock. If the handle was closed meanwhile, nothing else would release that.
func (h *Handle) releaseIfClosed() error {
	if err := h.lock(); err != nil {
		h.session.locks.ReleaseHandle(uint64(h.node.id), h.id)
		return err
	}
	h.unlock()
	return nil
}

// Unlock releases a process's byte-range locks on the file.
func (h *Handle) Unlock(owner uint64) {
	h.unlocking()
	h.session.locks.ReleaseOwner(uint64(h.node.id), filelock.Owner{Mount: h.session.id, ID: owner})
}

// HeldLock is a lock, and the handle through which it was taken.
type HeldLock struct {
	filelock.Lock
	Through *Handle
}

// Relock makes the locks given the session's only ones on a file, or fails with filelock.ErrHeld.
func (r *Remote) Relock(id Inode, held []HeldLock) error {
	locks := make([]filelock.Lock, len(held))
	for i, lock := range held {
		if lock.Through.node.id != id || lock.Mode == filelock.Unlocked {
			return errStale()
		}
		locks[i] = lock.Through.own(lock.Lock)
		lock.Through.tookLock.Store(true)
	}
	if len(locks) > 0 {
		if err := r.recordLocking(); err != nil {
			return err
		}
	}
	if n := r.find(id); n != nil {
		r.unlocking(n)
	}
	if err := r.locks.Reclaim(uint64(id), r.id, locks); err != nil {
		return err
	}
	checked := map[*Handle]bool{}
	for _, lock := range held {
		if h := lock.Through; !checked[h] {
			checked[h] = true
			_ = h.releaseIfClosed() // the mount has given that lock up
		}
	}
	return nil
}
