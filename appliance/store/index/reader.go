package index

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// Reader is the index as it was after one batch. Goroutines may share it.
type Reader struct {
	index *Index
	stamp uint64
	txn   *badger.Txn
	holds atomic.Int64
}

// Hold keeps a reader that is held already usable until one more Release.
func (r *Reader) Hold() { r.holds.Add(1) }

// Release gives up a hold.
func (r *Reader) Release() { r.holds.Add(-1) }

func (r *Reader) current() bool { return r.index.stamp.Load() == r.stamp }

// Get returns the key's value, which nobody may change, or nil if it has none.
func (r *Reader) Get(key []byte) ([]byte, error) {
	if value, ok := r.index.cache.get(key, r.stamp); ok {
		return value, nil
	}
	value, err := r.load(bytes.Clone(key))
	if err == nil {
		r.index.cache.offer(r, key, value)
	}
	return value, err
}

func (r *Reader) load(key []byte) (value []byte, err error) {
	defer catchDamage(&err)
	item, err := r.txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	}
	if err == nil {
		value, err = item.ValueCopy([]byte{})
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return value, nil
}

// Iterator visits a reader's keys in order.
type Iterator struct {
	reader     *Reader
	inner      *badger.Iterator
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
	defer catchDamage(&it.err)
	if it.inner == nil {
		// With all versions, Badger leaves the skipping of deleted keys to us, and we stop at the bound.
		it.inner = it.reader.txn.NewIterator(badger.IteratorOptions{AllVersions: true})
	}
	it.key, it.to = it.key[:0], to
	if bytes.Compare(from, []byte(stampKey)) <= 0 {
		from = []byte{1}
	}
	it.inner.Seek(from)
	return it.settle()
}

// Next moves to the next key, and reports whether there is one.
func (it *Iterator) Next() bool {
	defer catchDamage(&it.err)
	it.inner.Next()
	return it.settle()
}

// settle goes on from the inner iterator's entry to a key's newest version that is no deletion.
func (it *Iterator) settle() bool {
	r, dead, jumped := it.reader, 0, 0
	for it.inner.Valid() {
		item := it.inner.Item()
		key := item.Key()
		if bytes.Compare(key, it.to) >= 0 {
			break
		}
		if !bytes.Equal(key, it.key) {
			it.key = append(it.key[:0], key...)
			if !item.IsDeletedOrExpired() {
				it.noteGap(it.key, dead, jumped)
				it.err = item.Value(func(value []byte) error { it.value = value; return nil })
				return it.err == nil
			}
			if dead == 0 {
				it.deadKey = append(it.deadKey[:0], key...)
			}
			dead++
			if dead%gapProbe == 0 {
				if g, ok := r.index.gaps.find(key, r.stamp); ok {
					jumped += g.dead
					it.inner.Seek(g.to)
					continue
				}
			}
		}
		it.inner.Next()
	}
	it.noteGap(it.to, dead, jumped)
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
func (it *Iterator) Err() error { return it.err }

// Close releases the iterator.
func (it *Iterator) Close() {
	if it.inner != nil {
		it.inner.Close()
	}
}
