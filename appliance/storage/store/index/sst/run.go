package sst

import (
	"bytes"
	"sort"
	"sync"

	"github.com/dgraph-io/badger/v4/y"
)

// maxKeptBytes keeps the buffer of a rare, large block out of the pool.
const maxKeptBytes = 64 << 10

var blocks = sync.Pool{New: func() any { return new(block) }}

func recycle(b *block) {
	if b.table = nil; cap(b.buffer) <= maxKeptBytes {
		blocks.Put(b)
	}
}

// Run is a row of tables whose keys ascend from one to the next.
type Run []*Table

// find returns the position of the first table that has an entry at or after key.
func (r Run) find(key []byte) int {
	return sort.Search(len(r), func(i int) bool { return y.CompareKeys(r[i].last, key) >= 0 })
}

// Get looks for the newest version of a key that is not after the key's timestamp, and replaces
// best by a copy of it if it is newer than that. The hash is y.Hash of the key without its timestamp.
func (r Run) Get(key []byte, hash uint32, best *y.ValueStruct) error {
	i := r.find(key)
	if i == len(r) {
		return nil
	}
	t := r[i]
	if t.MaxVersion <= best.Version || bytes.Compare(y.ParseKey(key), y.ParseKey(t.first)) < 0 {
		return nil
	}
	if absent, err := t.excludes(hash); absent || err != nil {
		return err
	}
	b := blocks.Get().(*block)
	defer recycle(b)
	if err := t.seek(b, key); err != nil {
		return err
	}
	if version := y.ParseTs(b.key); y.SameKey(key, b.key) && version > best.Version {
		best.Decode(bytes.Clone(b.value))
		best.Version = version
	}
	return nil
}

// Iterator returns an iterator that is nowhere until Seek or Rewind. Badger's iterators have no
// way to fail, so it ends at damage and stores the cause in failure.
func (r Run) Iterator(failure *error) y.Iterator {
	return &iterator{run: r, at: len(r), block: blocks.Get().(*block), failure: failure}
}

type iterator struct {
	run     Run
	at      int // the table, or the run's length at the end
	block   *block
	failure *error
}

func (it *iterator) Valid() bool { return it.at < len(it.run) }
func (it *iterator) Key() []byte { return it.block.key }
func (it *iterator) Rewind()     { it.enter(0) }

func (it *iterator) Value() (value y.ValueStruct) {
	value.Decode(it.block.value)
	return value
}

func (it *iterator) Seek(key []byte) {
	if it.at = it.run.find(key); it.Valid() {
		it.stopAt(it.run[it.at].seek(it.block, key))
	}
}

func (it *iterator) Next() {
	switch t, b := it.run[it.at], it.block; {
	case b.at+1 < b.entries:
		b.moveTo(b.at + 1)
	case b.end < t.blocksEnd:
		it.stopAt(t.advance(b))
	default:
		it.enter(it.at + 1)
	}
}

// enter moves to the first entry of a table.
func (it *iterator) enter(table int) {
	if it.at = table; it.Valid() {
		it.stopAt(it.run[table].seek(it.block, it.run[table].first))
	}
}

func (it *iterator) stopAt(damage error) {
	if damage != nil {
		it.at, *it.failure = len(it.run), damage
	}
}

func (it *iterator) Close() error {
	recycle(it.block)
	it.at, it.block = len(it.run), nil
	return nil
}
