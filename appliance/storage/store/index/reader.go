package index

import (
	"bytes"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4/y"
)

// Reader is the index as it was after one batch. Goroutines may share it.
type Reader struct {
	index *Index
	stamp uint64
	view  *view
	holds atomic.Int64
}

// Hold keeps a reader that is held already usable until one more Release.
func (r *Reader) Hold() { r.holds.Add(1) }

// Release gives up a hold.
func (r *Reader) Release() {
	if r.holds.Add(-1) == 0 {
		r.view.release()
	}
}

func (r *Reader) current() bool { return r.index.stamp.Load() == r.stamp }

// Get returns the key's value, which nobody may change, or nil if it has none.
func (r *Reader) Get(key []byte) ([]byte, error) {
	if value, ok := r.index.cache.get(key, r.stamp); ok {
		return value, nil
	}
	value, err := r.load(key)
	if err == nil {
		r.index.cache.offer(r, key, value)
	}
	return value, err
}

func (r *Reader) load(key []byte) ([]byte, error) {
	entry, err := r.view.get(key, r.stamp)
	if entry.Version == 0 || entry.Meta&deleted != 0 {
		return nil, err
	}
	return entry.Value, nil
}

// Iterator visits a reader's keys in order.
type Iterator struct {
	reader     *Reader
	inner      y.Iterator
	to         []byte
	key, value []byte
	deadKey    []byte
	err        error
	passed     int // dead entries stepped over
}

// Iterator returns an iterator that is nowhere until Seek, and must be closed.
func (r *Reader) Iterator() *Iterator { return &Iterator{reader: r} }

// Seek moves to the first key in [from, to), and reports whether there is one.
// To must not change while the iterator uses it.
func (it *Iterator) Seek(from, to []byte) bool {
	if it.inner == nil {
		it.inner = it.reader.view.iterator(&it.err)
	}
	it.key, it.to = it.key[:0], to
	if bytes.Compare(from, []byte(stampKey)) <= 0 {
		from = []byte{1}
	}
	it.seek(from)
	return it.settle()
}

func (it *Iterator) seek(key []byte) { it.inner.Seek(y.KeyWithTs(key, it.reader.stamp)) }

// Next moves to the next key, and reports whether there is one.
func (it *Iterator) Next() bool {
	it.inner.Next()
	return it.settle()
}

// settle goes on from the inner iterator's entry to a key's newest version that is no deletion.
func (it *Iterator) settle() bool {
	r, dead, jumped := it.reader, 0, 0
	for it.err == nil && it.inner.Valid() {
		stamped := it.inner.Key()
		key := y.ParseKey(stamped)
		if bytes.Compare(key, it.to) >= 0 {
			break
		}
		if y.ParseTs(stamped) <= r.stamp && !bytes.Equal(key, it.key) {
			it.key = append(it.key[:0], key...)
			if entry := it.inner.Value(); entry.Meta&deleted == 0 {
				it.noteGap(it.key, dead, jumped)
				it.value = entry.Value
				return true
			}
			if dead == 0 {
				it.deadKey = append(it.deadKey[:0], key...)
			}
			dead++
			if dead%gapProbe == 0 {
				if g, ok := r.index.gaps.find(key, r.stamp); ok {
					jumped += g.dead
					it.seek(g.to)
					continue
				}
			}
		}
		it.inner.Next()
	}
	if it.err == nil {
		it.noteGap(it.to, dead, jumped)
	}
	return false
}

func (it *Iterator) noteGap(end []byte, dead, jumped int) {
	if it.passed += dead; dead >= MinGap {
		it.reader.index.gaps.offer(it.reader, it.deadKey, end, dead+jumped)
	}
}

// Key returns the current key, which is valid until the iterator moves.
func (it *Iterator) Key() []byte { return it.key }

// Value returns the current value, which is valid until the iterator moves.
func (it *Iterator) Value() []byte {
	if it.value == nil {
		return []byte{}
	}
	return it.value
}

// Err returns the damage that stopped the iterator.
func (it *Iterator) Err() error {
	if it.err != nil {
		return damaged(it.err)
	}
	return nil
}

// Close releases the iterator.
func (it *Iterator) Close() {
	if it.inner != nil {
		_ = it.inner.Close() // it only lets go of memory
	}
}
