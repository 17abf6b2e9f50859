package store

import (
	"bytes"
	"slices"

	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

// afterAllKeys sorts after every valid key: no table has the byte 0xff.
const afterAllKeys = "\xff"

// Cursor visits a range of keys in order. A writer's cursor sees the changes
// made before its last Seek, and perhaps later ones.
type Cursor struct {
	tx   *Tx
	from []byte // where to start, if not started
	to   []byte

	started bool
	nodes   [maxTables]*node // the next in each table of the overlay
	indexed *index.Iterator
	// inIndex says that the iterator is on a key, and spent that this key has been dealt with.
	inIndex, spent bool

	key, value []byte
	err        error
}

// Scan returns a cursor that stands before the keys in [from, to). A nil to is no bound.
func (tx *Tx) Scan(from, to []byte) *Cursor {
	if to == nil {
		to = []byte(afterAllKeys)
	}
	c := &Cursor{tx: tx, from: bytes.Clone(from), to: bytes.Clone(to), indexed: tx.spare}
	if tx.spare = nil; c.indexed == nil {
		c.indexed = tx.layers.reader.Iterator()
	}
	tx.cursors = append(tx.cursors, c)
	return c
}

// Seek moves, in either direction, to just before the first key that is from or later.
func (c *Cursor) Seek(from []byte) { c.from, c.started = append(c.from[:0], from...), false }

// Next moves to the next key, and reports whether there is one.
func (c *Cursor) Next() bool {
	if c.indexed == nil || c.err != nil {
		return false
	}
	if !c.started {
		for i, t := range c.tx.layers.tables {
			c.nodes[i] = t.Seek(c.from)
		}
		c.started, c.spent, c.inIndex = true, false, c.indexed.Seek(c.from, c.to)
	}
	for c.step() {
		if c.value != nil {
			return true
		}
	}
	return false
}

// step moves to the next key of any layer, and takes its value from the newest layer that has one.
func (c *Cursor) step() bool {
	if c.spent {
		c.spent, c.inIndex = false, c.indexed.Next()
	}
	if err := c.indexed.Err(); err != nil {
		c.err = c.tx.fail(c.tx.store.condemn(err))
		return false
	}
	key := c.to
	if c.inIndex {
		key = c.indexed.Key()
	}
	c.spent = c.inIndex
	for _, n := range c.nodes {
		if n != nil && bytes.Compare(n.Key, key) < 0 {
			key, c.spent = n.Key, false
		}
	}
	if bytes.Equal(key, c.to) {
		return false
	}
	c.key, c.value = key, nil
	if c.spent {
		c.value = c.indexed.Value()
	}
	found := false
	for i, n := range c.nodes {
		if n == nil || !bytes.Equal(n.Key, key) {
			continue
		}
		c.nodes[i] = n.Next()
		if v := n.At(uint64(c.tx.seq)); v != nil && !found {
			c.value, found = v.Value, true
			c.tx.seen.include(v.Meta)
		}
	}
	return true
}

// Key returns the current key. It is valid until the cursor moves, and must not be changed.
func (c *Cursor) Key() []byte { return c.key }

// Value returns the current value. It is valid until the cursor moves, and must not be changed.
func (c *Cursor) Value() []byte { return c.value }

// Counter returns the current value as a counter.
func (c *Cursor) Counter() (int64, error) { return decodeCounter(c.value) }

// Err returns what stopped the cursor early.
func (c *Cursor) Err() error { return c.err }

// Close releases the cursor. The end of its transaction does so too.
func (c *Cursor) Close() {
	if c.indexed == nil {
		return
	}
	tx := c.tx
	if tx.spare == nil {
		tx.spare = c.indexed
	} else {
		c.indexed.Close()
	}
	c.indexed = nil
	tx.cursors = slices.DeleteFunc(tx.cursors, func(other *Cursor) bool { return other == c })
}
