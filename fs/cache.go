package fs

import (
	"crypto/rand"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/fs/channel"
)

// cacheTime is how long the kernel may trust an answer. Every change drops the
// answers that it concerns, so this can be long.
const cacheTime = time.Hour

// notifyingThreads lets notices pass one that waits for a busy directory.
const notifyingThreads = 4

// kernelCache is what the kernel remembers of one mount. It implements files.Cache.
type kernelCache struct {
	root          files.Inode
	started       atomic.Bool // the kernel is being served
	invalidations chan invalidation
	done          <-chan struct{}
	kernel        *channel.Channel

	cachesNotFound atomic.Bool // "not found" may be cached
	probe          atomic.Pointer[notFoundProbe]
}

type notFoundProbe struct {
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

// invalidation is a batch of notices on its way to a notifying thread.
type invalidation struct {
	notices []files.Notice
	unknown chan []files.Notice
}

// start runs the threads that send notices to the kernel, until the channel ends.
//
// A notice sleeps uninterruptibly while a request holds the directory. The
// kernel completes an io_uring operation on the thread that submitted it, so an
// ordinary thread could be holding up the very write that the request waits for.
func (c *kernelCache) start(kernel *channel.Channel) {
	c.kernel, c.done = kernel, kernel.Done()
	for range notifyingThreads {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread() // If the thread ended, its child processes and its io_uring operations would end with it.
			for {
				select {
				case e := <-c.invalidations:
					e.unknown <- c.notify(kernel, e.notices)
				case <-c.done:
					return
				}
			}
		}()
	}
	c.started.Store(true)
}

// Drop implements files.Cache.
func (c *kernelCache) Drop(notices []files.Notice) []files.Notice {
	if !c.started.Load() {
		return nil
	}
	e := invalidation{notices, make(chan []files.Notice, 1)}
	select {
	case c.invalidations <- e:
		return <-e.unknown
	case <-c.done:
		return nil
	}
}

// CanExpire implements files.ExpiringCache.
func (c *kernelCache) CanExpire() bool { return c.started.Load() && c.kernel.CanExpire() }

func (c *kernelCache) notify(kernel *channel.Channel, notices []files.Notice) (unknown []files.Notice) {
	for _, n := range notices {
		if n.Entry != "" {
			kernel.DropEntry(c.node(n.Inode), n.Entry, n.Expire)
		} else if !kernel.DropInode(c.node(n.Inode), n.Content) {
			unknown = append(unknown, n)
		}
	}
	return unknown
}

// dropStaleMode follows every change of a file's bytes. The kernel has the server clear the
// set-ID bits, yet goes on believing in the mode that it knew.
func (c *kernelCache) dropStaleMode(h files.File) {
	if h.DroppedPrivileges() {
		c.dropAttributes(h.Inode())
	}
}

// dropAttributes is for a request on that inode.
func (c *kernelCache) dropAttributes(inode files.Inode) {
	if c.started.Load() {
		c.kernel.DropAttributes(c.node(inode))
	}
}

// probeNotFoundCache finds out whether this kernel forgets a cached "not found" when
// it is told to. Some releases don't, and would hide new objects.
//
// The probe's answer may wait for the journal, so its thread first lets the
// writes end that it may have submitted: see start.
func (c *kernelCache) probeNotFoundCache(path string, session files.Mount) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if !session.Distant() {
		_ = session.Sync() // if the journal has failed, nothing is under way
	}
	probe := &notFoundProbe{name: ".probe-" + rand.Text()}
	c.probe.Store(probe)
	defer c.probe.Store(nil)
	for range 2 {
		// The outcome is in the count of lookups; the call itself always fails.
		_ = unix.Lstat(filepath.Join(path, probe.name), new(unix.Stat_t))
		c.Drop([]files.Notice{{Inode: c.root, Entry: probe.name}})
	}
	c.cachesNotFound.Store(probe.lookups.Load() >= 2 && !session.Distant())
}

// mayCacheNotFound reports whether the kernel may remember that a name is absent.
func (c *kernelCache) mayCacheNotFound(name string) bool {
	if probe := c.probe.Load(); probe != nil && name == probe.name {
		probe.lookups.Add(1)
		return true
	}
	return c.cachesNotFound.Load()
}
