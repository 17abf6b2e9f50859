// Package overlay holds recent writes in memory, in key order and with their
// history, so that a reader can see the state after any transaction.
//
// One goroutine at a time writes to a table. Any number read it, without locks.
package overlay

import (
	"bytes"
	"math/bits"
	"sync/atomic"
)

const (
	maxHeight = 9
	buckets   = 1 << 14

	// What a node and a version cost the heap beyond their key and value.
	nodeBytes    = 112
	versionBytes = 72
)

// Version is a key's value as one transaction left it. Its writer may change it
// until it lets readers use Seq.
type Version[M any] struct {
	Value []byte // nil if the key was deleted
	Seq   uint64
	Meta  M
	older *Version[M]
}

// Older returns the version that this one replaced in its table, or nil.
func (v *Version[M]) Older() *Version[M] { return v.older }

// Node is a key and its versions.
type Node[M any] struct {
	Key      []byte
	newest   atomic.Pointer[Version[M]]
	next     []atomic.Pointer[Node[M]]
	sameHash *Node[M]
}

// At returns the last version written by seq or before, or nil.
func (n *Node[M]) At(seq uint64) *Version[M] {
	v := n.newest.Load()
	for v != nil && v.Seq > seq {
		v = v.older
	}
	return v
}

// Rewind forgets the versions written after seq.
func (n *Node[M]) Rewind(seq uint64) { n.newest.Store(n.At(seq)) }

// Next returns the node of the next key, or nil.
func (n *Node[M]) Next() *Node[M] { return n.next[0].Load() }

// Table is a skip list for scans, threaded through a hash table for lookups.
// M is what its user keeps with each version. The user also supplies each key's
// hash, so that one serves for a whole stack of tables.
type Table[M any] struct {
	head   Node[M]
	byHash [buckets]atomic.Pointer[Node[M]]
	bytes  int

	nodes    stock[Node[M]]
	versions stock[Version[M]]
	links    stock[atomic.Pointer[Node[M]]]
	keys     stock[byte]
}

// stock hands out values from larger allocations, as all of a table's die together.
type stock[T any] []T

func (s *stock[T]) take(n, batch int) []T {
	if len(*s) < n {
		*s = make([]T, max(n, batch))
	}
	taken := (*s)[:n:n]
	*s = (*s)[n:]
	return taken
}

// New returns an empty table.
func New[M any]() *Table[M] {
	t := new(Table[M])
	t.head.next = make([]atomic.Pointer[Node[M]], maxHeight)
	return t
}

// Bytes returns the memory that the writes take. Only the writer may call it.
func (t *Table[M]) Bytes() int { return t.bytes }

// Find returns the key's node, or nil.
func (t *Table[M]) Find(key []byte, hash uint64) *Node[M] {
	n := t.byHash[hash%buckets].Load()
	for n != nil && !bytes.Equal(n.Key, key) {
		n = n.sameHash
	}
	return n
}

// Seek returns the node of the first key that is from or later, or nil.
func (t *Table[M]) Seek(from []byte) *Node[M] {
	var before [maxHeight]*Node[M]
	return t.descend(from, &before)
}

func (t *Table[M]) descend(key []byte, before *[maxHeight]*Node[M]) (after *Node[M]) {
	n := &t.head
	for level := maxHeight - 1; level >= 0; level-- {
		known := after
		for after = n.next[level].Load(); after != nil && after != known && bytes.Compare(after.Key, key) < 0; {
			n, after = after, after.next[level].Load()
		}
		before[level] = n
	}
	return after
}

// Write sets the key's value for seq, which is not below any written before. It
// copies the key and keeps the value. Fresh says that seq had not written the key yet.
func (t *Table[M]) Write(key []byte, hash uint64, value []byte, seq uint64) (n *Node[M], fresh bool) {
	if n = t.Find(key, hash); n == nil {
		n = t.insert(key, hash)
	}
	t.bytes += len(value)
	newest := n.newest.Load()
	if newest != nil && newest.Seq == seq {
		newest.Value = value
		return n, false
	}
	t.bytes += versionBytes
	v := &t.versions.take(1, 128)[0]
	v.Value, v.Seq, v.older = value, seq, newest
	n.newest.Store(v)
	return n, true
}

func (t *Table[M]) insert(key []byte, hash uint64) *Node[M] {
	var before [maxHeight]*Node[M]
	t.descend(key, &before)
	height := min(1+bits.LeadingZeros64(hash)/2, maxHeight)
	bucket := &t.byHash[hash%buckets]
	n := &t.nodes.take(1, 64)[0]
	n.Key, n.next, n.sameHash = t.keys.take(len(key), 2<<10), t.links.take(height, 128), bucket.Load()
	copy(n.Key, key)
	for level := range height {
		n.next[level].Store(before[level].next[level].Load())
		before[level].next[level].Store(n)
	}
	bucket.Store(n)
	t.bytes += nodeBytes + len(key)
	return n
}
