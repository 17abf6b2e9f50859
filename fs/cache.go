package fs

import (
	"crypto/rand"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/files"
)

// cacheTime is how long the kernel may trust an answer. Every change drops the
// answers that it concerns, so this can be long.
const cacheTime = time.Hour

// kernelCache is what the kernel remembers of one mount. It implements files.Cache.
type kernelCache struct {
	kernel atomic.Pointer[fuse.Server] // nil until the mount exists
	root   files.Inode

	keepsAbsence atomic.Bool // "not found" may be cached
	probe        atomic.Pointer[absenceProbe]
}

type absenceProbe struct {
	name    string
	lookups atomic.Int32
}

// node returns the kernel's id for an inode. The protocol fixes the root's at 1.
func (c *kernelCache) node(inode files.Inode) uint64 {
	if inode == c.root {
		return fuse.FUSE_ROOT_ID
	}
	return uint64(inode) + fuse.FUSE_ROOT_ID
}

func (c *kernelCache) inode(node uint64) files.Inode {
	if node == fuse.FUSE_ROOT_ID {
		return c.root
	}
	return files.Inode(node - fuse.FUSE_ROOT_ID)
}

// DropEntry waits for the requests that hold the directory, so an answer that
// was on its way when the entry changed is dropped too.
func (c *kernelCache) DropEntry(dir files.Inode, name string) {
	if kernel := c.kernel.Load(); kernel != nil {
		kernel.EntryNotify(c.node(dir), name)
	}
}

func (c *kernelCache) DropAttributes(inode files.Inode) bool { return c.dropInode(inode, -1) }

func (c *kernelCache) DropContent(inode files.Inode) bool { return c.dropInode(inode, 0) }

// dropInode also drops the pages from offset on, unless it is negative.
func (c *kernelCache) dropInode(inode files.Inode, offset int64) bool {
	kernel := c.kernel.Load()
	return kernel == nil || kernel.InodeNotify(c.node(inode), offset, 0) != fuse.ENOENT
}

// probeAbsence finds out whether this kernel forgets a cached "not found" when
// it is told to. Some releases don't, and would hide new objects.
func (c *kernelCache) probeAbsence(path string) {
	probe := &absenceProbe{name: ".probe-" + rand.Text()}
	c.probe.Store(probe)
	defer c.probe.Store(nil)
	for range 2 {
		// The outcome is in the count of lookups; the call itself always fails.
		_ = unix.Lstat(filepath.Join(path, probe.name), new(unix.Stat_t))
		c.DropEntry(c.root, probe.name)
	}
	c.keepsAbsence.Store(probe.lookups.Load() >= 2)
}

// mayKeepAbsence reports whether the kernel may remember that a name is absent.
func (c *kernelCache) mayKeepAbsence(name string) bool {
	if probe := c.probe.Load(); probe != nil && name == probe.name {
		probe.lookups.Add(1)
		return true
	}
	return c.keepsAbsence.Load()
}
