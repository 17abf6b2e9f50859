package client

import (
	"slices"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

const (
	// gatherBytes bounds what one new file holds back, and maxGathering the files that do.
	gatherBytes  = 256 << 10
	maxGathering = 32
	// gatherDelay is how long a change is held back at most.
	gatherDelay = 20 * time.Millisecond

	setIDBits = syscall.S_ISUID | syscall.S_ISGID
)

// gathering is a file that this mount has just created, and of which it therefore knows all. Its small
// writes and its attributes are answered here, and go to the head in one call, with its close if that comes
// soon. That ends with the first call of any other kind that could see the file, or with the first notice.
// It is guarded by the client's lock.
type gathering struct {
	file    *file
	name    files.Name
	created cacheState
	attr    files.Attr // without the times that the head will set

	held    protocol.Write // its Offset is where data goes
	data    []byte
	by      files.Caller
	timer   *time.Timer // nil unless something is held
	sending bool
}

// beginGathering needs c.mu.
func (c *Client) beginGathering(f *file, name files.Name, attr files.Attr, asked cacheState) {
	if attr.Plain && len(c.gathering) < maxGathering {
		c.gathering = append(c.gathering, &gathering{file: f, name: name, created: asked, attr: attr})
	}
}

// gatherer returns the gathering of an inode if it can take a change now. The caller holds c.mu.
func (c *Client) gatherer(id files.Inode) *gathering {
	for _, g := range c.gathering {
		if g.attr.Inode == id && !g.sending && g.attr.Mode&setIDBits == 0 && c.conn != nil && c.holds(g.created) {
			return g
		}
	}
	return nil
}

// hold needs c.mu.
func (c *Client) hold(g *gathering, by files.Caller) {
	if g.by = by; g.timer == nil {
		g.timer = time.AfterFunc(gatherDelay, func() { c.sendGathered(g, keepGathering) })
	}
}

// gatherWrite reports whether it has taken a write.
func (f *file) gatherWrite(data []byte, offset int64, o files.WriteOptions) bool {
	if o.Append || o.Mapped || len(data) > gatherBytes/2 {
		return false
	}
	c := f.client
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		g := c.gatherer(f.inode)
		if g == nil || g.file != f || offset != g.attr.Size {
			return false
		}
		if !g.held.Then.Set && len(g.data)+len(data) <= gatherBytes {
			g.data = append(g.data, data...)
			g.attr.Size += int64(len(data))
			f.changedBy(o.PID)
			c.hold(g, o.Caller)
			return true
		}
		c.mu.Unlock()
		c.sendGathered(g, keepGathering)
		c.mu.Lock()
	}
}

// gatherUpdate reports whether it has taken a change of attributes.
func (c *Client) gatherUpdate(id files.Inode, u *files.Update) (files.Attr, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	g := c.gatherer(id)
	if g == nil || u.Size.Set {
		return files.Attr{}, false
	}
	then := &g.held.Then.Value
	override(&then.Mode, u.Mode)
	override(&then.UID, u.UID)
	override(&then.GID, u.GID)
	override(&then.Accessed, u.Accessed)
	override(&then.Modified, u.Modified)
	if g.held.Then.Set = true; u.Mode.Set {
		g.attr.Mode = syscall.S_IFREG | u.Mode.Value&0o7777
	}
	u.UID.Assign(&g.attr.UID)
	u.GID.Assign(&g.attr.GID)
	u.Accessed.Assign(&g.attr.Accessed)
	u.Modified.Assign(&g.attr.Modified)
	c.hold(g, u.Caller)
	attr := g.attr
	attr.Uncacheable = true // so that stat asks the head, which sets the times
	return attr, true
}

func override[T any](field *files.Optional[T], with files.Optional[T]) {
	if with.Set {
		*field = with
	}
}

// concerns reports whether a call could see a new file, or promises something about it.
func (g *gathering) concerns(k *call) bool {
	switch args := k.Args.(type) {
	case *protocol.Lookup:
		return g.name == files.Name{Dir: k.Inodes[0], Name: args.Name}
	case *protocol.ReadPage:
		return g.name.Dir == k.Inodes[0]
	}
	return k.concerns(g.attr.Inode)
}

// concerns reports whether a call names an inode, or may promise something about any.
func (k *call) concerns(id files.Inode) bool {
	switch k.Args.(type) {
	case *protocol.Lock, *protocol.Unlock, *protocol.Sync, *protocol.Rename, *protocol.Remove, *protocol.Copy, *protocol.End:
		return true
	}
	return k.file != nil && k.file.inode == id || slices.Contains(k.Inodes, id)
}

// endGatherings sends what a call must come after. It must precede the call's turn and its number.
func (c *Client) endGatherings(k *call) {
	if k.inOrder {
		return
	}
	k.inOrder = true
	var concerned []*gathering
	c.mu.Lock()
	for _, g := range c.gathering {
		if g.concerns(k) {
			concerned = append(concerned, g)
		}
	}
	streams := len(c.streams) > 0
	c.mu.Unlock()
	for _, g := range concerned {
		c.sendGathered(g, endGathering)
	}
	if streams {
		c.endStreams(k)
	}
}

// endAllGatherings must precede the release of a lock, whose next holder must see all that was written under it.
func (c *Client) endAllGatherings() { c.endGatherings(on(&protocol.Unlock{}, files.Caller{})) }

// sequel says what follows the sending of what has been gathered.
type sequel int

const (
	keepGathering sequel = iota
	endGathering
	flushGathered // which ends it too
)

// sendGathered reports whether it has also flushed the file. A failure is reported by the file's next call.
func (c *Client) sendGathered(g *gathering, then sequel) (flushed bool) {
	c.mu.Lock()
	for g.sending && c.sleep(nil) {
	}
	f, args, holds := g.file, g.held, g.timer != nil
	k := f.call(&args)
	k.By, k.data, k.inOrder, args.Flush = g.by, g.data, true, then == flushGathered
	if holds {
		g.timer.Stop()
	}
	g.held, g.data, g.timer, g.sending = protocol.Write{Offset: g.attr.Size}, nil, nil, true
	c.mu.Unlock()

	var err error
	if holds {
		k.then = func(reply *protocol.Reply) { flushed, args.Flush = reply.Flushed, false }
		k.afterLog = func() {
			if flushed {
				f.notePublication(f.call(&protocol.Flush{}), true)
			}
		}
		_, err = c.change(k, f.inode)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if g.sending = false; err != nil && f.failed == nil {
		f.failed = err
	}
	if err != nil || then != keepGathering {
		c.gathering = slices.DeleteFunc(c.gathering, func(other *gathering) bool { return other == g })
	}
	c.broadcast()
	return flushed
}

// flushGathered reports whether it has flushed a new file together with what it had gathered.
func (f *file) flushGathered() bool {
	c := f.client
	c.mu.Lock()
	i := slices.IndexFunc(c.gathering, func(g *gathering) bool { return g.file == f })
	if i < 0 {
		c.mu.Unlock()
		return false
	}
	g := c.gathering[i]
	c.mu.Unlock()
	return c.sendGathered(g, flushGathered)
}
