package simulation

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/objects"
)

// versionOperations act on the two versioned buckets, as S3 and through their mounts.
func versionOperations() []operation {
	return []operation{
		{weight: 5, run: (*client).putVersion},
		{weight: 5, run: (*client).deleteVersion, frees: true},
		{weight: 4, run: (*client).relock},
		{weight: 3, run: (*client).writeVersion},
		{weight: 1, run: (*client).unlinkVersion, frees: true},
		{weight: 2, run: (*client).renameVersion},
		{weight: 2, run: (*client).describeVersion},
	}
}

func (c *client) versionedKeys() (one, other string) {
	name := pick(c.random, "v", lockedBucket, lockedBucket)
	if one, other = c.prefix+name, c.prefix+"dir/"+name; c.random.IntN(2) == 0 {
		return other, one
	}
	return one, other
}

func (c *client) putVersion() (err error) {
	key, _ := c.versionedKeys()
	if len(c.now().history(key)) > 0 && c.random.IntN(4) == 0 {
		c.trace.request("delete marker", "%s", key)
		c.expect(func(s state) { s.add(marker, key, new(blob)) })
		_, err = c.Objects.Delete(call(bucketOf(key), key), objects.Condition{}, false)
		return c.acknowledged(err)
	}
	data, l, write := c.source.body(c.random), lock{}, new(objects.Write)
	if bucketOf(key) == lockedBucket && c.random.IntN(3) > 0 {
		l = c.anyLock()
		write.Template.Retention, write.Template.LegalHold = c.retention(l), legalHold(l.hold)
	}
	c.trace.request("put version", "%s, %d bytes, %+v", key, len(data), l)
	c.expect(func(s state) { s.add(version, key, c.newVersion(key, data, l)) })
	_, err = c.Objects.Put(c.ctx, call(bucketOf(key), key), write, body(data))
	return c.acknowledged(err)
}

func (c *client) deleteVersion() error {
	doomed, ok := c.any(version, marker)
	if !ok {
		return nil
	}
	c.trace.request("delete version", "%v", doomed)
	at, asks, bypasses, err := c.approach(doomed)
	if err != nil {
		return err
	}
	if c.protects(c.now()[doomed].lock, bypasses) {
		_, err = c.Objects.Delete(at, objects.Condition{}, asks)
		return c.lockedOut(doomed, err)
	}
	c.expect(func(s state) {
		for _, it := range s.history(doomed.key)[doomed.n:] {
			if it != doomed {
				s[item{it.kind, it.key, it.n - 1}] = s[it]
			}
			delete(s, it)
		}
	})
	_, err = c.Objects.Delete(at, objects.Condition{}, asks)
	return c.acknowledged(err)
}

// writeVersion changes a file, which makes a version that has none of its predecessor's locks.
func (c *client) writeVersion() (err error) {
	key, _ := c.versionedKeys()
	var old []byte
	current, exists := c.now().current(key)
	if exists {
		old = c.now()[current].data
	}
	data, offset := c.source.cut(c.random, 1+c.random.IntN(pick(c.random, 100, 40_000))), c.random.IntN(len(old)+1)
	c.trace.request("write version", "%s, %d at %d", key, len(data), offset)
	next := item{version, key, len(c.now().history(key))}
	c.expect(func(s state) { s[next] = c.newVersion(key, old, lock{}) }) // if the write fails
	h, err := c.openVersion(key, exists)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.Close()) }()
	c.expect(func(s state) { s[next] = c.newVersion(key, overlaid(old, offset, data), lock{}) })
	if err := h.WriteAt(data, int64(offset), files.WriteOptions{}); err != nil {
		return err
	}
	switch c.random.IntN(3) {
	case 0:
		return c.acknowledgeDraft()
	case 1:
		return c.acknowledged(h.Sync())
	}
	return nil
}

func (c *client) openVersion(key string, exists bool) (*files.Handle, error) {
	if exists {
		inode, err := inodeOf(c.mounts[bucketOf(key)], key)
		if err != nil {
			return nil, err
		}
		return c.mounts[bucketOf(key)].Open(inode, files.OpenOptions{Write: true})
	}
	at, err := place(c.mounts[bucketOf(key)], key)
	if err != nil {
		return nil, err
	}
	h, _, err := c.mounts[bucketOf(key)].Create(at.Dir, at.Name, files.Spec{Mode: syscall.S_IFREG | 0o644})
	return h, err
}

func (c *client) unlinkVersion() error {
	key, _ := c.versionedKeys()
	if _, exists := c.now().current(key); !exists {
		return nil
	}
	c.trace.request("unlink version", "%s", key)
	at, err := place(c.mounts[bucketOf(key)], key)
	if err != nil {
		return err
	}
	c.expect(func(s state) { s.add(marker, key, new(blob)) })
	return c.mounts[bucketOf(key)].Unlink(files.Caller{}, at.Dir, at.Name)
}

// renameVersion leaves both keys' versions where they are, with their locks.
func (c *client) renameVersion() error {
	from, to := c.versionedKeys()
	current, exists := c.now().current(from)
	if !exists {
		return nil
	}
	c.trace.request("rename version", "%s to %s", from, to)
	return move(c.mounts[bucketOf(from)], from, to, func() {
		c.expect(func(s state) {
			s.add(version, to, c.newVersion(to, s[current].data, lock{}))
			s.add(marker, from, new(blob))
		})
	})
}

// describeVersion sets user metadata, which is the one change in place that a lock denies to the mount.
func (c *client) describeVersion() error {
	key, _ := c.versionedKeys()
	current, exists := c.now().current(key)
	if !exists {
		return nil
	}
	c.trace.request("describe version", "%s", key)
	inode, err := inodeOf(c.mounts[bucketOf(key)], key)
	if err != nil {
		return err
	}
	err = c.mounts[bucketOf(key)].SetXattr(files.Caller{}, inode, "user.step", fmt.Sprint(c.steps), files.XattrOptions{})
	if c.protects(c.now()[current].lock, false) {
		return c.lockedOut(current, err)
	}
	return err
}
