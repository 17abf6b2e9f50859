package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
)

func fileOperations() []operation {
	return []operation{
		{weight: 16, run: (*client).writeFile},
		{weight: 4, run: (*client).readFile},
		{weight: 6, run: (*client).unlink, frees: true},
		{weight: 3, run: (*client).renameFile},
		{weight: 2, run: (*client).renameDirectory},
		{weight: 2, run: (*client).link},
		{weight: 1, run: func(c *client) error { return c.acknowledged(c.mount.Sync()) }},
		{weight: 1, run: func(c *client) error { c.mount.Compact(c.ctx); return nil }},
	}
}

// place walks to the directory of a key, making the directories on the way.
func place(mount *files.Session, key string) (files.Name, error) {
	dir, names := mount.Root(), strings.Split(key, "/")
	for _, name := range names[:len(names)-1] {
		attr, err := mount.Lookup(dir, name)
		if errors.Is(err, fault.NoSuchKey) {
			attr, err = mount.Make(dir, name, files.Spec{Mode: syscall.S_IFDIR | 0o755})
		}
		if err != nil {
			return files.Name{}, fmt.Errorf("walk to %s: %w", key, err)
		}
		dir = attr.Inode
	}
	return files.Name{Dir: dir, Name: path.Base(key)}, nil
}

func inodeOf(mount *files.Session, key string) (files.Inode, error) {
	at, err := place(mount, key)
	if err != nil {
		return 0, err
	}
	attr, err := mount.Lookup(at.Dir, at.Name)
	return attr.Inode, err
}

func (c *client) open(key string, write bool) (*files.Handle, error) {
	if c.now()[objectAt(key)] != nil {
		inode, err := inodeOf(c.mount, key)
		if err != nil {
			return nil, err
		}
		return c.mount.Open(inode, files.OpenOptions{Read: true, Write: write})
	}
	at, err := place(c.mount, key)
	if err != nil {
		return nil, err
	}
	c.expect(func(s state) { s[objectAt(key)] = new(blob) })
	h, _, err := c.mount.Create(at.Dir, at.Name, files.Spec{Mode: syscall.S_IFREG | 0o644})
	return h, err
}

// writeFile opens or creates a file, changes it and closes it. A draft may be
// saved after any change, and recovery would publish it.
func (c *client) writeFile() (err error) {
	key := c.anyKey()
	c.trace.request("open to write", "%s", key)
	published := c.now()[objectAt(key)]
	h, err := c.open(key, true)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.Close()) }()
	for range c.random.IntN(pick(c.random, 2, 5, 8)) {
		if err := c.changeFile(key, h); err != nil {
			return err
		}
		switch c.random.IntN(12) {
		case 0:
			c.trace.request("save drafts", "%s", key)
			err = c.acknowledgeDraft()
		case 1:
			c.trace.request("fsync", "%s", key)
			err, published = c.acknowledged(h.Sync()), c.now()[objectAt(key)]
		case 2:
			err = c.readThrough(key, h)
		case 3:
			err = c.expectPublished(key, published)
		}
		if err != nil {
			return err
		}
	}
	if c.random.IntN(3) > 0 {
		return h.Flush()
	}
	c.trace.request("fsync", "%s", key)
	return c.acknowledged(h.Sync())
}

// acknowledgeDraft saves the drafts. A saved draft may still be dropped, if the pool
// is full when it is published, or another client has used up the quota.
func (c *client) acknowledgeDraft() error {
	err := c.mount.SaveDrafts()
	if c.tight || c.quota.bytes > 0 {
		return err
	}
	return c.acknowledged(err)
}

// expectPublished checks that S3 doesn't see a file's draft.
func (c *client) expectPublished(key string, want *blob) error {
	got, err := c.readAll(call(plainBucket, key))
	switch {
	case want == nil && errors.Is(err, fault.NoSuchKey):
		return nil
	case err == nil && (want == nil || !bytes.Equal(got.data, want.data)):
		return fmt.Errorf("S3 sees %d bytes of the half-written %s", len(got.data), key)
	}
	return err
}

func (c *client) changeFile(key string, h *files.Handle) error {
	size := len(c.now()[objectAt(key)].data)
	offset := pick(c.random, size, size, c.random.IntN(size+1), c.random.IntN(size+50_000))
	switch c.random.IntN(16) {
	case 0, 1:
		c.trace.request("truncate", "%s to %d", key, offset)
		c.expect(func(s state) { s.rewrite(key, overlaid(s[objectAt(key)].data, offset, nil)[:offset]) })
		_, err := c.mount.Update(h.Inode(), files.Update{Size: files.To(int64(offset)), Through: h})
		return err
	case 2:
		length := 1 + c.random.IntN(70_000)
		c.trace.request("punch hole", "%s, %d at %d", key, length, offset)
		c.expect(func(s state) { s.rewrite(key, overlaid(s[objectAt(key)].data, offset, make([]byte, length))) })
		return h.Allocate(files.Allocation{Offset: int64(offset), Length: int64(length), Zero: true}, files.WriteOptions{})
	case 3:
		c.trace.request("scatter", "%s", key) // enough pieces for a map with keys of its own
		for i := range 40 {
			if err := c.writeAt(key, h, i*1500, c.source.cut(c.random, 1+c.random.IntN(500))); err != nil {
				return err
			}
		}
		return nil
	}
	data := c.source.body(c.random)
	if len(data) == 0 {
		return nil
	}
	c.trace.request("write", "%s, %d at %d", key, len(data), offset)
	return c.writeAt(key, h, offset, data)
}

func (c *client) writeAt(key string, h *files.Handle, offset int, data []byte) error {
	c.expect(func(s state) { s.rewrite(key, overlaid(s[objectAt(key)].data, offset, data)) })
	return h.WriteAt(data, int64(offset), files.WriteOptions{})
}

// createHole makes a file that takes no space, and yet counts against a quota.
func (c *client) createHole(key string, size int) error {
	h, err := c.open(key, true)
	if err != nil {
		return err
	}
	c.expect(func(s state) { s.rewrite(key, make([]byte, size)) })
	_, err = c.mount.Update(h.Inode(), files.Update{Size: files.To(int64(size)), Through: h})
	return errors.Join(err, h.Close())
}

func overlaid(old []byte, offset int, data []byte) []byte {
	result := make([]byte, max(len(old), offset+len(data)))
	copy(result, old)
	copy(result[offset:], data)
	return result
}

func (c *client) readFile() error {
	it, ok := c.any(object)
	if !ok {
		return nil
	}
	c.trace.request("read file", "%s", it.key)
	h, err := c.open(it.key, false)
	if err != nil {
		return err
	}
	return errors.Join(c.readThrough(it.key, h), h.Close())
}

func (c *client) readThrough(key string, h *files.Handle) error {
	size := len(c.now()[objectAt(key)].data)
	offset := c.random.IntN(size + 1)
	got := make([]byte, 1+c.random.IntN(100_000))
	n, err := h.ReadAt(got, int64(offset))
	if err != nil {
		return err
	}
	if want := min(len(got), size-offset); n != want {
		return fmt.Errorf("read %d bytes at %d of %s instead of %d", n, offset, key, want)
	}
	return c.sameBytes(objectAt(key), offset, got[:n])
}

func (c *client) unlink() error {
	it, ok := c.any(object)
	if !ok {
		return nil
	}
	c.trace.request("unlink", "%s", it.key)
	at, err := place(c.mount, it.key)
	if err != nil {
		return err
	}
	c.expect(func(s state) { delete(s, it) })
	return c.mount.Unlink(files.Caller{}, at.Dir, at.Name)
}

func (c *client) renameFile() error {
	from, to, ok := c.anyMove()
	if !ok {
		return nil
	}
	c.trace.request("rename file", "%s to %s", from, to)
	return move(c.mount, from, to, func() { c.expectMove(from, to) })
}

func move(mount *files.Session, from, to string, expect func()) error {
	source, err1 := place(mount, from)
	target, err2 := place(mount, to)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	expect()
	return mount.Rename(files.Caller{}, source, target, files.Replace)
}

// renameDirectory moves a directory that has objects to a new name.
func (c *client) renameDirectory() error {
	from, to := c.prefix+pick(c.random, "a", "b"), fmt.Sprint(c.prefix, "moved", c.steps)
	inside := slices.DeleteFunc(c.now().items(object), func(it item) bool { return !strings.HasPrefix(it.key, from+"/") })
	if len(inside) == 0 {
		return nil
	}
	c.trace.request("rename directory", "%s to %s", from, to)
	return move(c.mount, from, to, func() {
		c.expect(func(s state) {
			for _, it := range inside {
				s[objectAt(to+it.key[len(from):])] = s[it]
				delete(s, it)
			}
		})
	})
}

func (c *client) link() error {
	from, to, ok := c.anyMove()
	if !ok || c.now()[objectAt(to)] != nil {
		return nil
	}
	c.trace.request("link", "%s as %s", from, to)
	inode, err1 := inodeOf(c.mount, from)
	target, err2 := place(c.mount, to)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	c.expect(func(s state) { s[objectAt(to)] = s[objectAt(from)] })
	_, err := c.mount.Link(files.Caller{}, inode, target.Dir, target.Name)
	return err
}
