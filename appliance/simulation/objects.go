package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/objects"
)

func objectOperations(tight bool) []operation {
	all := []operation{
		{weight: 10, run: (*client).put},
		{weight: 8, run: (*client).get},
		{weight: 3, run: (*client).copy},
		{weight: 3, run: (*client).append},
		{weight: 3, run: (*client).rename},
		{weight: 4, run: (*client).delete, frees: true},
		{weight: 1, run: (*client).deleteMany, frees: true},
		{weight: 6, run: (*client).upload},
		{weight: 4, run: (*client).fillQuota},
		{weight: 4, run: (*client).purge},
	}
	if tight {
		all = append(all, operation{weight: 20, run: (*client).putLarge})
	}
	return all
}

func body(data []byte) objects.Body {
	return objects.Body{Reader: bytes.NewReader(data), Size: int64(len(data))}
}

func (c *client) put() error { return c.putAt(c.anyKey(), c.source.body(c.random)) }

func (c *client) putLarge() error {
	return c.putAt(fmt.Sprint(c.prefix, "large", c.steps), c.source.cut(c.random, c.random.IntN(pick(c.random, 5*mib, mib))))
}

func (c *client) putAt(key string, data []byte) error {
	c.trace.request("put", "%s, %d bytes", key, len(data))
	c.expect(func(s state) { s[objectAt(key)] = &blob{data: data} })
	_, err := c.Objects.Put(c.ctx, call(plainBucket, key), new(objects.Write), body(data))
	return c.acknowledged(err)
}

// get reads a range, sometimes after the key has been overwritten.
func (c *client) get() error {
	it, ok := c.any(object)
	if !ok {
		return nil
	}
	c.trace.request("get", "%s", it.key)
	o, err := c.Objects.Open(call(plainBucket, it.key), nil)
	if err != nil {
		return err
	}
	defer o.Close()
	offset := c.random.Int64N(o.Version.Size + 1)
	length := c.random.Int64N(o.Version.Size - offset + 1)
	var first, second bytes.Buffer
	if err := o.Send(c.ctx, &first, offset, length); err != nil {
		return err
	}
	if err := c.sameBytes(it, int(offset), first.Bytes()); err != nil || c.random.IntN(3) > 0 {
		return err
	}
	for _, key := range []string{it.key, c.anyKey()} { // the second may be given the first's old space
		if err := c.putAt(key, c.source.body(c.random)); err != nil {
			return err
		}
	}
	if err := o.Send(c.ctx, &second, offset, length); err != nil || bytes.Equal(first.Bytes(), second.Bytes()) {
		return err
	}
	return fmt.Errorf("%w: %s changed under its reader", errWrongBytes, it.key)
}

func (c *client) copy() error {
	from, ok := c.any(object)
	if !ok {
		return nil
	}
	to := c.anyKey()
	c.trace.request("copy", "%s to %s", from.key, to)
	source, err := c.Objects.Open(call(plainBucket, from.key), nil)
	if err != nil {
		return err
	}
	defer source.Close()
	c.expect(func(s state) { s[objectAt(to)] = &blob{data: s[from].data} })
	_, err = c.Objects.Copy(c.ctx, call(plainBucket, to), new(objects.Write), source, checksum.None)
	return c.acknowledged(err)
}

func (c *client) append() error {
	it, ok := c.any(object)
	old, more := c.now()[it], c.source.body(c.random)
	if !ok || c.now().names(old) > 1 || len(more) == 0 {
		return nil
	}
	c.trace.request("append", "%s, %d bytes", it.key, len(more))
	c.expect(func(s state) { s[it] = &blob{data: slices.Concat(old.data, more)} })
	_, err := c.Objects.Append(c.ctx, call(plainBucket, it.key), new(objects.Write), int64(len(old.data)), body(more))
	if c.cloud != nil && errors.Is(err, fault.Archived) {
		c.states = c.states[:len(c.states)-1]
		return nil
	}
	return c.acknowledged(err)
}

// anyMove returns an object and a key that is not another name of it.
func (c *client) anyMove() (from, to string, ok bool) {
	it, ok := c.any(object)
	to = c.anyKey()
	return it.key, to, ok && c.now()[it] != c.now()[objectAt(to)]
}

func (c *client) expectMove(from, to string) {
	c.expect(func(s state) {
		s[objectAt(to)] = s[objectAt(from)]
		delete(s, objectAt(from))
	})
}

func (c *client) rename() error {
	from, to, ok := c.anyMove()
	if !ok {
		return nil
	}
	c.trace.request("rename", "%s to %s", from, to)
	c.expectMove(from, to)
	_, err := c.Objects.Rename(call(plainBucket, to), from, objects.Condition{}, objects.Condition{})
	return c.acknowledged(err)
}

func (c *client) delete() error {
	it, ok := c.any(object)
	if !ok {
		return nil
	}
	return c.deleteAt(it)
}

func (c *client) deleteAt(it item) error {
	c.trace.request("delete", "%s", it.key)
	c.expect(func(s state) { delete(s, it) })
	_, err := c.Objects.Delete(call(plainBucket, it.key), objects.Condition{}, false)
	return c.acknowledged(err)
}

func (c *client) deleteMany() error {
	var removals []objects.Removal
	for _, it := range c.now().items(object) {
		if c.random.IntN(2) == 0 {
			removals = append(removals, objects.Removal{Key: it.key})
			c.expect(func(s state) { delete(s, it) })
		}
	}
	if len(removals) == 0 {
		return nil
	}
	c.trace.request("delete many", "%d in %s", len(removals), c.prefix)
	return c.acknowledged(c.removeAll(plainBucket, removals))
}

func (n *node) removeAll(bucket string, removals []objects.Removal) error {
	_, err := n.Objects.DeleteMany(call(bucket, ""), removals, false)
	for _, r := range removals {
		if err == nil {
			err = r.Err
		}
	}
	return err
}

// upload takes a key's multipart upload one step further.
func (c *client) upload() error {
	key := c.prefix + pick(c.random, "x", "a/y")
	at, first, last := call(plainBucket, key), item{part, key, 1}, item{part, key, 2}
	if c.now()[item{part, key, 0}] == nil {
		c.trace.request("create upload", "%s", key)
		c.expect(func(s state) { s[item{part, key, 0}] = new(blob) })
		_, err := c.Objects.CreateUpload(at, new(objects.Write))
		return c.acknowledged(err)
	}
	ids, err := c.uploads()
	if err != nil {
		return err
	}
	switch chance := c.random.IntN(120); {
	case chance < 12:
		c.trace.request("abort upload", "%s", key)
		c.expect(func(s state) { s.endUpload(key) })
		err = c.Objects.AbortUpload(at, ids[key])
	case chance < 90 && c.now()[last] != nil:
		return c.complete(key)
	default:
		it, data := last, c.source.body(c.random)
		if chance == 119 {
			it, data = first, c.source.cut(c.random, objects.MinPartSize)
		}
		c.trace.request("put part", "%v, %d bytes", it, len(data))
		c.expect(func(s state) { s[it] = &blob{data: data} })
		_, err = c.Objects.PutPart(c.ctx, at, objects.PartName{Upload: ids[key], Number: it.n}, body(data))
	}
	return c.acknowledged(err)
}

func (c *client) complete(key string) error {
	c.trace.request("complete upload", "%s", key)
	ids, err := c.uploads()
	if err != nil {
		return err
	}
	page, err := c.Objects.ListParts(call(plainBucket, key), ids[key], 0, objects.MaxPage)
	if err != nil {
		return err
	}
	how, whole := &objects.Completion{Upload: ids[key]}, new(blob)
	for _, p := range page.Parts {
		how.Parts = append(how.Parts, objects.ChosenPart{Number: p.Number, ETag: p.ETag.String()})
	}
	for _, it := range c.now().items(part) {
		if it.key == key {
			whole.data = append(whole.data, c.now()[it].data...)
		}
	}
	c.expect(func(s state) {
		s.endUpload(key)
		s[objectAt(key)] = whole
	})
	_, err = c.Objects.CompleteUpload(c.ctx, call(plainBucket, key), how)
	return c.acknowledged(err)
}
