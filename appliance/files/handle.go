package files

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/remote/cloud"
)

// Handle is an open file. It is safe for concurrent use.
type Handle struct {
	session *Session
	node    *node
	id      uint64
	opener  Caller
	write   bool

	lastWriter        atomic.Uint32
	droppedPrivileges atomic.Bool
	tookLock          atomic.Bool

	// Under the node's lock.
	wrote  uint64 // the file's changes after the last one made through this handle
	closed bool
}

// Inode returns the file's inode.
func (h *Handle) Inode() Inode { return h.node.id }

// Writable reports whether the handle was opened for writing.
func (h *Handle) Writable() bool { return h.write }

// DroppedPrivileges reports, once, that a change through this handle has cleared a set-ID bit. The session's own
// cache gets no notice of that, as one would come too late: the caller must drop the mode before it answers.
func (h *Handle) DroppedPrivileges() bool { return h.droppedPrivileges.Swap(false) }

// KeepsPages reports true: an inode's bytes change only through a mount, and the other mounts are told.
func (h *Handle) KeepsPages() bool { return true }

// LastWriter returns the thread that last changed the file through this handle, or zero.
func (h *Handle) LastWriter() uint32 { return h.lastWriter.Load() }

// reading runs read while the file can't change.
func reading[T int | int64](h *Handle, read func(*file) (T, error)) (T, error) {
	h.node.mu.RLock()
	defer h.node.mu.RUnlock()
	if h.closed {
		return 0, errStale()
	}
	return read(h.node.file)
}

// lock locks the handle's file for a change, unless the handle is closed.
// If it succeeds, the caller must call unlock.
func (h *Handle) lock() error {
	h.node.mu.Lock()
	if h.closed {
		h.node.mu.Unlock()
		return errStale()
	}
	return nil
}

func (h *Handle) unlock() { h.node.mu.Unlock() }

// ReadAt returns fewer bytes than dst holds only at the end of the file.
func (h *Handle) ReadAt(dst []byte, offset int64) (int, error) { return h.Read(dst, offset, nil) }

// Read is ReadAt for a caller that may give up waiting for a cloud pool.
func (h *Handle) Read(dst []byte, offset int64, wait Wait) (int, error) {
	for {
		var remote *cloud.Copy
		n, err := reading(h, func(f *file) (int, error) {
			if remote = f.remote; remote != nil {
				return 0, nil
			}
			return f.readAt(dst, offset)
		})
		if remote == nil {
			return n, err
		}
		// The file isn't locked meanwhile. If a writer takes its bytes elsewhere, they are read there.
		if n, err = readRemote(remote, dst, offset, wait); !errors.Is(err, cloud.ErrClosed) {
			return n, err
		}
	}
}

// SeekData returns the first offset from the given one on that isn't in a hole, or fault.NoData.
func (h *Handle) SeekData(offset int64) (int64, error) {
	return reading(h, func(f *file) (int64, error) { return f.layout().SeekData(context.Background(), offset) })
}

// SeekHole is SeekData's opposite. The end of the file counts as a hole.
func (h *Handle) SeekHole(offset int64) (int64, error) {
	return reading(h, func(f *file) (int64, error) { return f.layout().SeekHole(context.Background(), offset) })
}

// Flush publishes the file if it has changes that were made through this handle.
// It doesn't wait for the drives to flush.
func (h *Handle) Flush() error {
	if !h.write {
		return nil
	}
	defer h.awaitRemotes(Unlocked)
	if err := h.lock(); err != nil {
		return err
	}
	defer h.unlock()
	f := h.node.file
	f.timesSet = false
	if h.wrote <= f.published {
		return nil
	}
	return h.session.publish(h.node)
}

// Sync publishes the file, and waits until it is on the drives.
func (h *Handle) Sync() error {
	if err := h.publish(); err != nil {
		return err
	}
	defer h.awaitRemotes(Locked)
	return h.session.Sync()
}

// awaitRemotes lets other machines see what a mount of this process has closed or synced. A remote mount's host does the same for that.
func (h *Handle) awaitRemotes(held KernelLock) {
	if h.session.remote == nil {
		h.session.AwaitOthers(held)
	}
}

// publish publishes the file, whichever handle has changed it.
func (h *Handle) publish() error {
	if err := h.lock(); err != nil {
		return err
	}
	defer h.unlock()
	h.node.file.timesSet = false
	return h.session.publish(h.node)
}

// Close ends the handle. The last writer publishes the file; if that fails, the
// file goes back to what S3 sees. Close may be called twice.
func (h *Handle) Close() error {
	// The locks go first, as close(2) doesn't wait for this. One that is granted meanwhile goes last.
	if h.tookLock.Load() {
		h.unlocking()
	}
	h.session.locks.ReleaseHandle(uint64(h.node.id), h.id)
	defer h.session.locks.ReleaseHandle(uint64(h.node.id), h.id)
	h.node.mu.Lock()
	defer h.node.mu.Unlock()
	return h.close()
}

// close is Close for a caller that holds the node's lock.
func (h *Handle) close() (err error) {
	if h.closed {
		return nil
	}
	s, n, f := h.session, h.node, h.node.file
	h.closed = true
	if h.write {
		f.writers--
		if f.writers == 0 || h.wrote > f.published {
			err = s.publish(n)
		}
		if f.writers == 0 {
			f.stopFetch()
		}
		if err != nil && f.writers == 0 {
			err = errors.Join(err, s.abandon(n))
		}
	}
	f.handles--
	if s.remote != nil {
		s.mu.Lock()
		n.remoteHandles--
		s.mu.Unlock()
	}
	if f.handles == 0 {
		s.untrace(n)
		f.release()
		n.file = nil
		s.setUncounted(n, 0)
		s.weigh(n)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.unsaved, n)
		s.release(n)
	}
	return err
}
