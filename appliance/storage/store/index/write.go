package index

import (
	"encoding/binary"
	"errors"

	"github.com/dgraph-io/badger/v4"
)

// Write applies one batch, in which a key appears at most once and a nil value
// deletes. Keys and values must not change afterwards. Only readers made later see it.
//
// If the error is one for which Unwritable holds, part of the batch may have been written.
// It must then be written again before the next call of Reader.
func (ix *Index) Write(number uint64, fill func(set func(key, value []byte))) error {
	b := &batch{index: ix, number: binary.AppendUvarint(nil, number), first: ix.stamp.Load() + 1}
	err := b.begin()
	fill(func(key, value []byte) {
		if err == nil {
			err = b.set(key, value)
		}
	})
	if err != nil {
		return err
	}
	return b.commit()
}

// batch cuts a batch into Badger's transactions. Each has a timestamp of its own, and writes
// stampKey, so that a missing one can be told.
type batch struct {
	index   *Index
	number  []byte
	first   uint64
	txn     *badger.Txn
	entries int64
}

func (b *batch) begin() error {
	ix := b.index
	if err := errors.Join(ix.Err(), ix.CheckRoom(0)); err != nil {
		return err
	}
	b.txn, b.entries = ix.db.NewTransactionAt(ix.stamp.Add(1), true), 1
	return b.txn.Set([]byte(stampKey), b.number)
}

func (b *batch) set(key, value []byte) error {
	err := b.add(key, value)
	if errors.Is(err, badger.ErrTxnTooBig) {
		if err := b.commit(); err != nil {
			return err
		}
		if err := b.begin(); err != nil {
			return err
		}
		err = b.add(key, value)
	}
	b.entries++
	b.index.cache.update(key, value, b.first)
	if value != nil {
		b.index.gaps.fill(key, b.first)
	}
	return err
}

func (b *batch) add(key, value []byte) error {
	if value == nil {
		return b.txn.Delete(key)
	}
	return b.txn.Set(key, value)
}

// commit gives up if the index fails meanwhile: Badger may then be waiting for a compaction that won't come.
func (b *batch) commit() error {
	ix, done := b.index, make(chan error, 1)
	stamp := ix.stamp.Load()
	ix.ledger.wrote(stamp, b.entries)
	err := b.txn.CommitAt(stamp, func(err error) { done <- err })
	if err == nil {
		select {
		case err = <-done:
		case <-ix.failed:
		}
	}
	if err != nil {
		ix.fail(err)
	}
	return ix.Err()
}
