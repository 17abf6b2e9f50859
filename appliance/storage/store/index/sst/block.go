package sst

import (
	"encoding/binary"
	"sort"

	"github.com/dgraph-io/badger/v4/y"
)

// entryHeaderBytes holds how much of the block's first key an entry's key begins with, and the length of its rest.
const entryHeaderBytes = 4

// block is a verified copy of one block, and a place in it.
//
// A block is its entries, the offset of each, their number, a checksum and that one's length.
type block struct {
	table      *Table // nil if there is no copy
	number     int
	start, end int // in the file

	buffer  []byte
	data    []byte
	offsets []byte
	entries int

	at         int
	key, value []byte
}

// load copies a block, and reports whether the copy is intact.
func (b *block) load(stored []byte) bool {
	b.buffer = append(b.buffer[:0], stored...)
	covered, sum := cutChecksum(b.buffer)
	if !matches(covered, sum) {
		return false
	}
	count := len(covered) - 4
	b.entries = int(binary.BigEndian.Uint32(covered[count:]))
	b.data, b.offsets = covered[:count-4*b.entries], covered[count-4*b.entries:count]
	return true
}

func (b *block) firstKey() []byte {
	return b.data[entryHeaderBytes:][:binary.NativeEndian.Uint16(b.data[2:])]
}

func (b *block) moveTo(i int) {
	entry := b.data
	if i+1 < b.entries {
		entry = entry[:binary.NativeEndian.Uint32(b.offsets[4*i+4:])]
	}
	entry = entry[binary.NativeEndian.Uint32(b.offsets[4*i:]):]
	shared, keyEnd := binary.NativeEndian.Uint16(entry), entryHeaderBytes+int(binary.NativeEndian.Uint16(entry[2:]))
	b.key = append(append(b.key[:0], b.data[entryHeaderBytes:][:shared]...), entry[entryHeaderBytes:keyEnd]...)
	b.at, b.value = i, entry[keyEnd:]
}

// seek moves to the first entry that is not before key, and reports whether there is one.
func (b *block) seek(key []byte) bool {
	i := sort.Search(b.entries, func(i int) bool {
		b.moveTo(i)
		return y.CompareKeys(b.key, key) >= 0
	})
	if i == b.entries {
		return false
	}
	b.moveTo(i)
	return true
}
