package files

import "github.com/basaltstore/basalt/appliance/files/filelock"

func (h *Handle) own(lock filelock.Lock) filelock.Lock {
	lock.Owner.Mount, lock.Handle = h.session.id, h.id
	return lock
}

// Conflict returns a lock that stands in the way of the one given, if there is one.
func (h *Handle) Conflict(lock filelock.Lock) (filelock.Lock, bool) {
	return h.session.locks.Conflict(uint64(h.node.id), h.own(lock))
}

// TryLock takes or releases an advisory lock, or fails with filelock.ErrHeld.
func (h *Handle) TryLock(lock filelock.Lock) error {
	return h.locked(h.session.locks.Try(uint64(h.node.id), h.own(lock)))
}

// Lock is TryLock that waits, until cancel is closed.
func (h *Handle) Lock(cancel <-chan struct{}, lock filelock.Lock) error {
	return h.locked(h.session.locks.Wait(cancel, uint64(h.node.id), h.own(lock)))
}

// locked finishes taking a lock. It waits until this kernel has dropped its stale caches, so that the new
// holder sees what the last one wrote through another mount.
func (h *Handle) locked(err error) error {
	if err == nil {
		h.session.notifier.catchUp()
	}
	return err
}

// Unlock releases a process's byte-range locks on the file.
func (h *Handle) Unlock(owner uint64) {
	h.session.locks.ReleaseOwner(uint64(h.node.id), filelock.Owner{Mount: h.session.id, ID: owner})
}
