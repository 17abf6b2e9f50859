package client

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// leaseMargin is the share of a lease that a client doesn't use. Clocks differ in speed,
// and the kernel counts a timeout only from when it has been given it.
const leaseMargin = 10

// cacheState is what decides whether, and for how long, an answer may be cached.
type cacheState struct {
	leaseEnd time.Duration
	// notices counts the batches that have arrived. An answer that one has overtaken may be out of date.
	notices uint64
	// resets counts the times at which the head has not known what the kernel has.
	resets uint64
}

// caches is what the client knows of its kernel's caches, and its own few answers. It is guarded by the client's lock.
type caches struct {
	cacheState
	// trusted lists the answers whose timeouts may still be running, oldest first.
	trusted []trustedAnswer
	// directory is the attributes that came with the last change to a directory's entries.
	directory      files.Attr
	directoryState cacheState
}

type trustedAnswer struct {
	inode files.Inode
	files.Name
	until time.Duration
}

// inode is one that the kernel knows.
type inode struct {
	at files.Name // where it was last seen
	// lookups is the kernel's count, and headLookups that of the head on this connection.
	lookups, headLookups uint64
	// pagesReset is cacheState.resets as of when its pages were last known to be right.
	pagesReset uint64
	// plain is when it was last found to have no extended attributes.
	plain cacheState
	// sizeUnknown says that the head has counted it anew by a lookup, and so doesn't know that the kernel may have an older size.
	sizeUnknown bool
	// openedLocked is handles.lockTime, if it was opened while the mount held a lock.
	openedLocked uint64
}

// holds reports whether an answer that was asked for in an earlier state is still good. The caller holds c.mu.
func (c *Client) holds(asked cacheState) bool {
	return asked.notices == c.notices && c.now() < asked.leaseEnd
}

func (c *Client) extendLease(renewal protocol.Renew) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leaseEnd = max(c.leaseEnd, renewal.Asked+renewal.Lease-renewal.Lease/leaseMargin)
}

// distrust is called when notices arrive, before the kernel hears of them.
func (c *Client) distrust(all bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.notices++; all {
		c.resets++
	}
}

// offer says for how long the kernel may trust attributes, and the name that they were found under if there is one.
// The caller holds c.mu.
func (c *Client) offer(attr *files.Attr, name files.Name, asked cacheState) {
	now := c.now()
	if attr.Lease = files.To(time.Duration(0)); asked.notices != c.notices || now >= asked.leaseEnd {
		return
	}
	attr.Lease.Value = asked.leaseEnd - now
	if known := c.inodes[attr.Inode]; known != nil && attr.Plain && !attr.Uncacheable {
		known.plain = asked
	}
	c.trust(attr.Inode, name, now)
}

// trust needs c.mu.
func (c *Client) trust(id files.Inode, name files.Name, now time.Duration) {
	for len(c.trusted) > 0 && c.trusted[0].until+c.period/leaseMargin < now {
		c.trusted = c.trusted[1:]
	}
	if last := len(c.trusted) - 1; last >= 0 && c.trusted[last].inode == id && (name.Name == "" || c.trusted[last].Name == name) {
		c.trusted[last].until = c.leaseEnd
		return
	}
	c.trusted = append(c.trusted, trustedAnswer{id, name, c.leaseEnd})
}

// found counts a lookup, which the head has counted too, and offers the attributes. The caller holds c.mu.
func (c *Client) found(attr *files.Attr, name files.Name, asked cacheState) {
	known := c.inodes[attr.Inode]
	if known == nil {
		known = &inode{pagesReset: c.resets}
		c.inodes[attr.Inode] = known
	}
	known.at, known.sizeUnknown = name, known.sizeUnknown || known.lookups > 0 && known.headLookups == 0
	known.lookups++
	known.headLookups++
	c.offer(attr, name, asked)
}

// Forget implements files.Mount.
func (c *Client) Forget(id files.Inode, lookups uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch known := c.inodes[id]; {
	case known == nil:
	case known.lookups > lookups:
		known.lookups -= lookups
	default:
		delete(c.inodes, id)
		c.forgetAtHead(id, known.headLookups)
	}
}

// forgetAtHead needs c.mu.
func (c *Client) forgetAtHead(id files.Inode, lookups uint64) {
	if lookups > 0 {
		c.release.Lookups = append(c.release.Lookups, protocol.Lookups{Inode: id, Count: lookups})
		c.releaseLater()
	}
}

func (c *Client) knows(id files.Inode) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.inodes[id] != nil
}

func (c *Client) nameOf(id files.Inode) files.Name {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lastSeen(id)
}

// lastSeen needs c.mu.
func (c *Client) lastSeen(id files.Inode) (at files.Name) {
	if known := c.inodes[id]; known != nil {
		at = known.at
	}
	return at
}

// moved notes where an inode is. The caller holds c.mu.
func (c *Client) moved(id files.Inode, to files.Name) {
	if known := c.inodes[id]; known != nil && to.Name != "" && !files.NeedsParent(known.at) {
		known.at = to
	}
}

func (c *Client) reclaimed(id files.Inode) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.inodes[id]; known != nil {
		known.headLookups++
	} else {
		c.forgetAtHead(id, 1)
	}
}

// dropAll returns once the kernel trusts nothing that it was told before, or false if ctx has ended.
// The pages of a file that isn't open go when it is next opened.
func (c *Client) dropAll(ctx context.Context) bool {
	expiring, ok := c.cache.(files.ExpiringCache)
	expires := ok && expiring.CanExpire()
	var until time.Duration
	c.mu.Lock()
	notices := c.handles.pageNotices()
	for _, answer := range c.trusted {
		if until = answer.until + c.period/leaseMargin; expires && until > c.now() {
			if answer.Name.Name != "" {
				notices = append(notices, files.Notice{Inode: answer.Dir, Entry: answer.Name.Name, Expire: true})
			}
			notices = append(notices, files.Notice{Inode: answer.inode})
		}
	}
	c.mu.Unlock()
	c.notifier.Await(c.notifier.Post(notices...))
	if !expires {
		pause.For(ctx, until-c.now())
	}
	return ctx.Err() == nil
}

// watchLease drops the pages of the open files whenever the lease runs out, as those have no timeout.
func (c *Client) watchLease() {
	for dropped := time.Duration(0); c.ctx.Err() == nil; {
		c.mu.Lock()
		left, nap := c.leaseEnd-c.now(), c.period/leaseMargin
		if left <= 0 && c.leaseEnd != dropped {
			dropped = c.leaseEnd
			c.notifier.Post(c.handles.pageNotices()...)
		}
		c.mu.Unlock()
		if left > 0 {
			nap = left
		}
		pause.For(c.ctx, nap)
	}
}
