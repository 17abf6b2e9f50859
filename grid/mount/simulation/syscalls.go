package simulation

import (
	"errors"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
)

// call is one system call that takes paths. It holds the inodes that it meets until it ends.
type call struct {
	*kernel
	fresh bool // it trusts no entry
	held  []*inode
}

// do makes a call. As Linux does, it tries once more with fresh lookups if an inode turns out to be stale.
func (k *kernel) do(work func(*call) error) (err error) {
	for _, fresh := range [...]bool{false, true} {
		c := &call{kernel: k, fresh: fresh}
		err = work(c)
		if k.releaseAll(c.held); !errors.Is(err, fault.Stale) {
			break
		}
	}
	return err
}

// on makes a call about what a path names.
func (k *kernel) on(name string, work func(*call, *inode) error) error {
	return k.do(func(c *call) error {
		n, err := c.walk(name)
		if err != nil {
			return err
		}
		return work(c, n)
	})
}

// in makes a call that changes a path's directory.
func (k *kernel) in(name string, work func(c *call, dir *inode, base string) error) error {
	return k.on(path.Dir(name), func(c *call, dir *inode) error {
		dir.lock.Lock()
		defer dir.lock.Unlock()
		defer k.changed(dir)
		return work(c, dir, path.Base(name))
	})
}

func (k *kernel) changed(inodes ...*inode) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, n := range inodes {
		if n != nil {
			k.dropAttr(n.id)
		}
	}
}

func (k *kernel) releaseAll(held []*inode) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, n := range held {
		k.release(n)
	}
}

func (c *call) walk(name string) (n *inode, err error) {
	n = c.root
	for base := range strings.SplitSeq(name, "/") {
		if base == "." {
			continue
		}
		dir := n
		dir.lock.RLock()
		n, err = c.lookup(dir, base)
		if dir.lock.RUnlock(); err != nil {
			return nil, err
		}
	}
	return n, nil
}

// lookup needs the directory's lock.
func (c *call) lookup(dir *inode, name string) (*inode, error) {
	c.mu.Lock()
	if known := dir.entries[name]; !c.fresh && time.Now().Before(known.until) {
		defer c.mu.Unlock()
		c.held = append(c.held, c.hold(known.inode.id))
		return known.inode, nil
	}
	c.mu.Unlock()
	asked := c.ask()
	attr, err := c.mount.Lookup(dir.id, name)
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.setEntry(dir, name, entry{})
		return nil, err
	}
	return c.enter(dir, name, attr, asked), nil
}

// enter counts a lookup. A file without a name gets no entry.
func (c *call) enter(dir *inode, name string, attr files.Attr, asked request) *inode {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.hold(attr.Inode)
	if n.lookups++; n.lookups == 1 {
		n.attr = attr
	}
	c.held = append(c.held, n)
	if c.setAttr(n, attr, asked); name != "" {
		c.setEntry(dir, name, entry{n, asked.expiry(attr)})
	}
	return n
}

func (k *kernel) attrOf(n *inode) (files.Attr, error) {
	k.mu.Lock()
	attr, valid := n.attr, time.Now().Before(n.attrUntil)
	k.mu.Unlock()
	if valid {
		return attr, nil
	}
	asked := k.ask()
	attr, err := k.mount.Stat(n.id)
	if err == nil {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.setAttr(n, attr, asked)
	}
	return attr, err
}

func (k *kernel) stat(name string) (attr files.Attr, err error) {
	err = k.on(name, func(_ *call, n *inode) error {
		attr, err = k.attrOf(n)
		return err
	})
	return attr, err
}

func (k *kernel) make(name string, spec files.Spec) (attr files.Attr, err error) {
	err = k.in(name, func(c *call, dir *inode, base string) error {
		asked := k.ask()
		if attr, err = k.mount.Make(dir.id, base, spec); err == nil {
			c.enter(dir, base, attr, asked)
		}
		return err
	})
	return attr, err
}

func (k *kernel) mkdir(name string) (files.Attr, error) {
	return k.make(name, files.Spec{Mode: syscall.S_IFDIR | 0o755})
}

func (k *kernel) link(n *inode, name string) error {
	return k.in(name, func(c *call, dir *inode, base string) error {
		n.lock.Lock()
		defer n.lock.Unlock()
		asked := k.ask()
		attr, err := k.mount.Link(files.Caller{}, n.id, dir.id, base)
		if err == nil {
			c.enter(dir, base, attr, asked)
		}
		return err
	})
}

// remove is unlink or rmdir, whichever the name needs.
func (k *kernel) remove(name string) error {
	return k.in(name, func(c *call, dir *inode, base string) error {
		n, err := c.lookup(dir, base)
		if err != nil {
			return err
		}
		n.lock.Lock()
		defer n.lock.Unlock()
		k.mu.Lock()
		remove := k.mount.Unlink
		if n.attr.Mode&syscall.S_IFMT == syscall.S_IFDIR {
			remove = k.mount.Rmdir
		}
		k.mu.Unlock()
		if err := remove(files.Caller{}, dir.id, base); err != nil {
			return err
		}
		k.mu.Lock()
		defer k.mu.Unlock()
		k.dropAttr(n.id)
		k.setEntry(dir, base, entry{})
		return nil
	})
}

// rename locks two directories in any order, since only one program renames between them.
func (k *kernel) rename(from, to string, mode files.RenameMode) error {
	return k.on(path.Dir(to), func(c *call, target *inode) error {
		source, err := c.walk(path.Dir(from))
		if err != nil {
			return err
		}
		source.lock.Lock()
		defer source.lock.Unlock()
		if target != source {
			target.lock.Lock()
			defer target.lock.Unlock()
		}
		return c.move(source, target, path.Base(from), path.Base(to), mode)
	})
}

func (c *call) move(source, target *inode, from, to string, mode files.RenameMode) error {
	moved, err := c.lookup(source, from)
	if err != nil {
		return err
	}
	replaced, err := c.lookup(target, to)
	if err != nil && !errors.Is(err, fault.NoSuchKey) {
		return err
	}
	defer c.changed(source, target, moved, replaced)
	if err := c.mount.Rename(files.Caller{}, files.Name{Dir: source.id, Name: from}, files.Name{Dir: target.id, Name: to}, mode); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	old, other := source.entries[from], target.entries[to]
	if mode != files.Exchange {
		other = entry{}
	}
	c.setEntry(target, to, old)
	c.setEntry(source, from, other)
	return nil
}

func (k *kernel) update(n *inode, u files.Update) (files.Attr, error) {
	n.lock.Lock()
	defer n.lock.Unlock()
	k.changed(n)
	asked := k.ask()
	attr, err := k.mount.Update(n.id, u)
	if err == nil {
		k.mu.Lock()
		defer k.mu.Unlock()
		if k.setAttr(n, attr, asked); u.Size.Set {
			n.attr.Size = attr.Size
			clear(n.pages)
		}
	}
	return attr, err
}

// list reads a directory in small pages, and enters what it finds.
func (k *kernel) list(name string) (found map[string]files.Inode, _ error) {
	const entryBytes = 160
	err := k.on(name, func(c *call, dir *inode) error {
		found = map[string]files.Inode{}
		listing, err := k.mount.List(dir.id)
		for page := (files.Page{Bytes: 5 * entryBytes, EntryBytes: entryBytes, Lookup: true}); err == nil; {
			var entries []files.Entry
			if entries, err = c.readPage(dir, listing, page); len(entries) == 0 {
				break
			}
			for _, e := range entries {
				if _, twice := found[e.Name]; twice {
					return errors.New("a listing has " + e.Name + " twice")
				}
				found[e.Name], page.Offset = e.Inode, e.Next
			}
		}
		return err
	})
	delete(found, ".")
	delete(found, "..")
	return found, err
}

func (c *call) readPage(dir *inode, listing files.Directory, page files.Page) ([]files.Entry, error) {
	dir.lock.RLock()
	defer dir.lock.RUnlock()
	asked := c.ask()
	entries, err := listing.Read(page)
	for _, e := range entries {
		if e.LookedUp {
			c.enter(dir, e.Name, e.Attr, asked)
		}
	}
	return entries, err
}

// removeAll succeeds if there is nothing to remove.
func (k *kernel) removeAll(name string) error {
	err := k.remove(name)
	if errors.Is(err, fault.NotEmpty) {
		var names map[string]files.Inode
		names, err = k.list(name)
		for base := range names {
			err = errors.Join(err, k.removeAll(path.Join(name, base)))
		}
		if err == nil {
			err = k.remove(name)
		}
	}
	if errors.Is(err, fault.NoSuchKey) {
		return nil
	}
	return err
}
