package simulation

import (
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/files"
)

const (
	pageBytes = 4096
	// localCacheTime is how long an answer without a lease is trusted.
	localCacheTime = time.Hour
)

// kernel is the caches that Linux keeps of a FUSE mount. It implements files.ExpiringCache.
//
// It trusts an answer for as long as it is allowed to. That time counts from the request, since
// a busy machine may hold a goroutine up for longer than the margin that a real kernel has.
type kernel struct {
	mount     files.Mount
	canExpire bool

	mu     sync.Mutex
	root   *inode
	inodes map[files.Inode]*inode
	// version counts the times that attributes were dropped, and droppedIn has each inode's last. An older reply is ignored.
	version   uint64
	droppedIn map[files.Inode]uint64
}

type inode struct {
	id files.Inode
	// lock is held by each change, and shared by the lookups in a directory.
	lock sync.RWMutex
	// paging is held while pages are read or written.
	paging sync.Mutex

	// Under the kernel's mu.
	lookups    uint64
	references int // entries, calls and open files
	attr       files.Attr
	attrUntil  time.Time
	entries    map[string]entry
	pages      map[int64][]byte
}

type entry struct {
	inode *inode
	until time.Time
}

// request is when the kernel asked for something.
type request struct {
	at      time.Time
	version uint64
}

func newKernel(canExpire bool) *kernel {
	return &kernel{canExpire: canExpire, inodes: map[files.Inode]*inode{}, droppedIn: map[files.Inode]uint64{}}
}

func (k *kernel) attach(mount files.Mount) {
	root := mount.Root()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.mount, k.root = mount, k.hold(root)
}

// hold needs k.mu.
func (k *kernel) hold(id files.Inode) *inode {
	if k.inodes[id] == nil {
		k.inodes[id] = &inode{id: id, entries: map[string]entry{}, pages: map[int64][]byte{}}
	}
	k.inodes[id].references++
	return k.inodes[id]
}

// release forgets an inode that nothing refers to. The caller holds k.mu.
func (k *kernel) release(n *inode) {
	if n.references--; n.references > 0 {
		return
	}
	for name := range n.entries {
		k.setEntry(n, name, entry{})
	}
	delete(k.inodes, n.id)
	k.mount.Forget(n.id, n.lookups)
}

// setEntry removes the entry if the one given is empty. The caller holds k.mu.
func (k *kernel) setEntry(dir *inode, name string, e entry) {
	old := dir.entries[name]
	if delete(dir.entries, name); e.inode != nil {
		e.inode.references++
		dir.entries[name] = e
	}
	if old.inode != nil {
		k.release(old.inode)
	}
}

func (k *kernel) ask() request {
	k.mu.Lock()
	defer k.mu.Unlock()
	return request{time.Now(), k.version}
}

func (r request) expiry(attr files.Attr) time.Time {
	if attr.Lease.Set {
		return r.at.Add(attr.Lease.Value)
	}
	return r.at.Add(localCacheTime)
}

// setAttr needs k.mu.
func (k *kernel) setAttr(n *inode, attr files.Attr, asked request) {
	if k.droppedIn[n.id] > asked.version {
		return
	}
	if attr.Size != n.attr.Size {
		clear(n.pages)
	}
	if n.attr, n.attrUntil = attr, asked.expiry(attr); attr.Uncacheable {
		n.attrUntil = time.Time{}
	}
}

// dropAttr needs k.mu.
func (k *kernel) dropAttr(id files.Inode) {
	k.version++
	k.droppedIn[id] = k.version
	if n := k.inodes[id]; n != nil {
		n.attrUntil = time.Time{}
	}
}

// CanExpire implements files.ExpiringCache.
func (k *kernel) CanExpire() bool { return k.canExpire }

// Drop implements files.Cache. It waits for the requests that hold the directory or the pages.
func (k *kernel) Drop(notices []files.Notice) (unknown []files.Notice) {
	for _, notice := range notices {
		k.mu.Lock()
		k.dropAttr(notice.Inode)
		n := k.inodes[notice.Inode]
		k.mu.Unlock()
		switch {
		case n == nil:
		case notice.Entry != "":
			k.dropEntry(n, notice.Entry, notice.Expire)
		case notice.Content:
			k.dropPages(n)
		}
	}
	return nil
}

func (k *kernel) dropEntry(dir *inode, name string, expire bool) {
	dir.lock.Lock()
	defer dir.lock.Unlock()
	k.mu.Lock()
	defer k.mu.Unlock()
	if expire {
		k.setEntry(dir, name, entry{inode: dir.entries[name].inode})
	} else {
		k.setEntry(dir, name, entry{})
	}
}

func (k *kernel) dropPages(n *inode) {
	n.paging.Lock()
	defer n.paging.Unlock()
	k.mu.Lock()
	defer k.mu.Unlock()
	clear(n.pages)
}

// shrink gives up a directory's entries, as a kernel that is short of memory does.
func (k *kernel) shrink(dir *inode) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for name := range dir.entries {
		k.setEntry(dir, name, entry{})
	}
}

// cached returns the inode that the kernel would give for a name without asking.
func (k *kernel) cached(dir files.Inode, name string) (id files.Inode, found bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if n := k.inodes[dir]; n != nil && time.Now().Before(n.entries[name].until) {
		return n.entries[name].inode.id, true
	}
	return 0, false
}
