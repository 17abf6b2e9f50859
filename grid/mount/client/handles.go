package client

import (
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// handles is the open files. It is guarded by the client's lock.
type handles struct {
	last    uint64
	open    map[uint64]*file
	opening map[uint64]bool // the head may have these already

	// locking counts the open files through which a lock has been asked for, and lockTime the spells in which there were some.
	locking  int
	lockTime uint64
	// A program that has lost a lock doesn't know it, and the lock may stand for other files than its own. So
	// until the lostLocks handles are closed, the files that were opened under those locks can't be changed.
	lostLocks   int
	fenced      map[files.Inode]bool
	fencedNames map[files.Name]bool
}

func (h *handles) numbers() (numbers []uint64) {
	for number, f := range h.open {
		if f.lost == nil {
			numbers = append(numbers, number)
		}
	}
	for number := range h.opening {
		numbers = append(numbers, number)
	}
	return numbers[:min(len(numbers), protocol.MaxOpenFiles+protocol.CallTags)]
}

func (h *handles) anyWritable() bool {
	for _, f := range h.open {
		if f.write && f.lost == nil {
			return true
		}
	}
	return false
}

func (h *handles) pageNotices() (notices []files.Notice) {
	for _, f := range h.open {
		notices = append(notices, files.Notice{Inode: f.inode, Content: true})
	}
	return notices
}

// loseHandles fails the files that a lost session had written or locked, and returns how many they are.
// If it held any lock, that may have stood for any file that it has open for writing. The caller holds c.mu.
func (c *Client) loseHandles() (lost int) {
	h := &c.handles
	locked := map[files.Inode]bool{}
	for _, f := range h.open {
		for _, lock := range c.locks.Held(uint64(f.inode)) {
			if locked[f.inode] = true; lock.Handle == f.number && !f.lostLock {
				f.lostLock = true
				h.lostLocks++
			}
		}
	}
	for _, f := range h.open {
		if f.lost == nil && (f.written || locked[f.inode] || f.write && len(locked) > 0) {
			c.loseHandle(f, errEvicted())
			lost++
		}
	}
	if len(locked) == 0 {
		return lost
	}
	h.fenced, h.fencedNames = map[files.Inode]bool{}, map[files.Name]bool{}
	for id, known := range c.inodes {
		if known.openedLocked == h.lockTime && !locked[id] {
			h.fenced[id], h.fencedNames[known.at] = true, true
		}
	}
	return lost
}

// loseHandle needs c.mu.
func (c *Client) loseHandle(f *file, cause error) {
	if f.lost = cause; f.written || f.locks {
		f.lost = errEvicted()
	}
	c.locks.ReleaseHandle(uint64(f.inode), f.number)
	c.notifier.Post(files.Notice{Inode: f.inode, Content: true})
}

// checkFence refuses a change to a file that was opened under a lock which has been lost.
func (h *handles) checkFence(k *call) error {
	if h.lostLocks == 0 {
		return nil
	}
	var fenced bool
	switch args := k.Args.(type) {
	case *protocol.Remove:
		fenced = h.fencedNames[files.Name{Dir: k.Inodes[0], Name: args.Name}]
	case *protocol.Rename:
		fenced = h.fencedNames[files.Name{Dir: k.Inodes[0], Name: args.From}] || h.fencedNames[files.Name{Dir: k.Inodes[1], Name: args.To}]
	default:
		fenced = k.file != nil && h.fenced[k.file.inode] || slices.ContainsFunc(k.Inodes, func(id files.Inode) bool { return h.fenced[id] })
	}
	if fenced {
		return errEvicted()
	}
	return nil
}

// opening gives a call a new handle, which is kept if the call succeeds. It returns the function that ends the attempt.
func (c *Client) opening(k *call, f *file) (end func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h := &c.handles
	h.last++
	f.client, f.number, f.opener, h.opening[h.last] = c, h.last, k.By, true
	k.file, k.Handle = f, f.number
	then := k.then
	k.then = func(reply *protocol.Reply) {
		if then != nil {
			then(reply)
			f.inode = reply.Attr.Value.Inode
		}
		h.open[f.number] = f
		f.droppedPrivileges = reply.DroppedPrivileges
		c.moved(f.inode, reply.At)
		if known := c.inodes[f.inode]; known != nil {
			f.keepsPages = !reply.StalePages && known.pagesReset == c.resets
			if known.pagesReset = k.asked.resets; h.locking > 0 {
				known.openedLocked = h.lockTime
			}
		}
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if delete(h.opening, f.number); h.open[f.number] == nil { // an attempt whose reply was lost may have succeeded
			c.release.Handles = append(c.release.Handles, f.number)
			c.releaseLater()
		}
	}
}

// Open implements files.Mount.
func (c *Client) Open(id files.Inode, o files.OpenOptions) (files.File, error) {
	args := &protocol.Open{Read: o.Read, Write: o.Write, Truncate: o.Truncate, DropPrivileges: o.DropPrivileges}
	if held, ok := o.Held.(*file); ok {
		args.Held = held.number
	}
	k, f := on(args, o.Caller, id), &file{inode: id, read: o.Read, write: o.Write || o.Truncate, written: o.Truncate, unpublished: o.Truncate}
	defer c.opening(k, f)()
	var err error
	if o.Truncate {
		f.lastWriter = o.PID
		_, err = c.change(k, id)
	} else {
		if o.Write {
			c.guard(k)
		}
		_, err = c.do(k)
	}
	if err != nil {
		return nil, err
	}
	if err := c.reportSize(f); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// reportSize tells the head of a writable file that the kernel has known since an earlier connection. The kernel ignores
// a lookup's attributes if a notice has come meanwhile, and would have an append overwrite what others have added.
func (c *Client) reportSize(f *file) error {
	c.mu.Lock()
	known := c.inodes[f.inode]
	due, at := f.write && known != nil && known.sizeUnknown, c.lastSeen(f.inode)
	c.mu.Unlock()
	if !due {
		return nil
	}
	k := on(&protocol.Reclaim{Inode: f.inode, At: at}, files.Caller{})
	k.then = func(*protocol.Reply) {
		known.headLookups++
		known.sizeUnknown = false
	}
	_, err := c.do(k)
	return err
}

// Create implements files.Mount.
func (c *Client) Create(parent files.Inode, name string, spec files.Spec) (files.File, files.Attr, error) {
	return c.create(parent, &protocol.Create{Name: name, Spec: spec})
}

// CreateUnnamed implements files.Mount.
func (c *Client) CreateUnnamed(parent files.Inode, spec files.Spec) (files.File, files.Attr, error) {
	return c.create(parent, &protocol.Create{Spec: spec, Unnamed: true})
}

func (c *Client) create(parent files.Inode, args *protocol.Create) (files.File, files.Attr, error) {
	k := c.naming(on(args, args.Spec.Caller, parent), parent, args.Name)
	f := &file{created: true, read: true, write: true, written: true, unpublished: true}
	defer c.opening(k, f)()
	opened := k.then
	k.then = func(reply *protocol.Reply) {
		opened(reply)
		c.beginGathering(f, files.Name{Dir: parent, Name: args.Name}, reply.Attr.Value, k.asked)
	}
	attr, err := attrOf(c.change(k, 0))
	if err != nil {
		return nil, attr, err
	}
	return f, attr, nil
}

// Close ends the handle. The kernel doesn't wait for that, so one with nothing to publish or unlock travels with the next call.
func (f *file) Close() error {
	c, h := f.client, &f.client.handles
	c.mu.Lock()
	open, locked, unpublished := h.open[f.number] != nil, f.locks, f.unpublished
	f.closing = true
	c.mu.Unlock()
	if !open {
		return nil
	}
	if locked {
		c.endAllGatherings()
	}
	c.locks.ReleaseHandle(uint64(f.inode), f.number)
	var err error
	if locked || unpublished {
		err = f.publish(&protocol.Close{}, unpublished)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil || !locked && !unpublished {
		c.release.Handles = append(c.release.Handles, f.number)
		c.releaseLater()
	}
	f.forget()
	if !unpublished {
		return nil
	}
	return err
}

// forget takes a file out of the table. It may be repeated. The caller holds the client's lock.
func (f *file) forget() {
	h := &f.client.handles
	if h.open[f.number] == nil {
		return
	}
	if delete(h.open, f.number); f.locks {
		h.locking--
	}
	if f.lostLock {
		h.lostLocks--
	}
}

// Conflict implements files.Locks.
func (f *file) Conflict(lock filelock.Lock) (filelock.Lock, error) {
	k := f.call(&protocol.Lock{Lock: lock, Test: true})
	k.tags = f.client.tryTags
	reply, err := f.client.do(k)
	if err != nil {
		return filelock.Lock{}, err
	}
	return reply.Lock, nil
}

// TryLock implements files.Locks.
func (f *file) TryLock(lock filelock.Lock) error { return f.lock(f.client.tryTags, nil, lock) }

// Lock implements files.Locks.
func (f *file) Lock(cancel <-chan struct{}, lock filelock.Lock) error {
	return f.lock(f.client.waitTags, cancel, lock)
}

func (f *file) lock(tags chan protocol.Tag, cancel <-chan struct{}, lock filelock.Lock) error {
	c, id := f.client, uint64(f.inode)
	lock.Handle = f.number
	k := f.call(&protocol.Lock{Lock: lock})
	if lock.Mode != filelock.Unlocked {
		k.tags, k.cancel = tags, cancel
	}
	c.endGatherings(k) // before a new connection can find the lock given up
	c.mu.Lock()
	if !f.locks {
		if f.locks = true; c.handles.locking == 0 {
			c.handles.lockTime++
		}
		c.handles.locking++
	}
	weakened, resets := c.weaken(id, lock), c.resets
	c.mu.Unlock()
	// The head has granted it, so no other owner in this table holds it any more.
	k.then = func(*protocol.Reply) { _ = c.locks.Try(id, lock) }
	_, err := c.do(k)
	if err == nil || len(weakened) == 0 {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.resets != resets { // they have been reclaimed as shared, while their owner takes them for exclusive
		c.loseHandle(f, errEvicted())
		return fault.New(fault.Unavailable, "a lock was lost while it was being changed")
	}
	for _, held := range weakened {
		_ = c.locks.Try(id, held) // as above
	}
	return err
}

// weaken gives up beforehand what a request for a lock may give up. If its reply is lost, another mount may
// have that by the time that this one reclaims its locks. It returns the ranges that it has made shared.
func (c *Client) weaken(id uint64, lock filelock.Lock) (weakened []filelock.Lock) {
	if lock.Mode == filelock.Unlocked {
		_ = c.locks.Try(id, lock) // if that makes too many ranges, the head refuses it too
		return nil
	}
	for _, held := range c.locks.Held(id) {
		switch {
		case held.Owner != lock.Owner || held.Mode == lock.Mode || held.Start > lock.End || held.End < lock.Start:
		case lock.Mode == filelock.Shared:
			held.Start, held.End = max(held.Start, lock.Start), min(held.End, lock.End)
			weakened = append(weakened, held)
			held.Mode = filelock.Shared
			_ = c.locks.Try(id, held) // as above
		case lock.Owner.Flock: // flock(2) gives up the old lock before it converts
			c.locks.ReleaseOwner(id, lock.Owner)
		}
	}
	return weakened
}

// Unlock implements files.Locks.
func (f *file) Unlock(owner uint64) {
	c, id, process := f.client, uint64(f.inode), filelock.Owner{ID: owner}
	if !slices.ContainsFunc(c.locks.Held(id), func(held filelock.Lock) bool { return held.Owner == process }) {
		return
	}
	c.endAllGatherings()
	c.locks.ReleaseOwner(id, process)
	_, _ = c.do(f.call(&protocol.Unlock{Owner: owner})) // it fails only if the session, and so the locks, have been lost
}
