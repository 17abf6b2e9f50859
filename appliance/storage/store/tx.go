package store

import (
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

// The limits of a transaction. One that passes a limit fails, and changes nothing.
const (
	MaxKeyBytes   = 16 << 10
	MaxValueBytes = index.MaxValueBytes
	// MaxTransactionBytes bounds Tx.Size.
	MaxTransactionBytes = MaxRecordBytes - maxHeaderBytes
)

// Seq numbers the transactions that Update and UpdateNoWait run, from 1 at each Open.
type Seq uint64

// Tx is one transaction. It belongs to one goroutine, and ends when the function
// that it was given to returns. The first byte of a key is its table.
//
// The methods that write return nothing: if one fails, so does the transaction.
type Tx struct {
	store  *Store
	layers *layers
	seq    Seq
	seen   origin // the latest of the writes that it has read
	err    error

	cursors []*Cursor // those that are open
	spare   *index.Iterator

	*changes // nil unless it may write
}

// changes is what a writing transaction has done.
type changes struct {
	barred    error // why it may not write after all
	writes    []write
	size      int
	freeing   bool
	drives    []uint32
	onApplied []func()
	onDurable []func()
	onAborted []func()
}

type write struct {
	node     *node
	replaced []byte
}

// Seq returns a writer's own number, or the last that a reader can see.
func (tx *Tx) Seq() Seq { return tx.seq }

// ActFor names the transaction's author, before it reads anything. ViewNoWait and UpdateNoWait then
// wait until all that it has read is durable, except for what the same author wrote. That suits
// an author who outlives a crash, and can make its own changes again but nobody else's. Zero is no author.
func (tx *Tx) ActFor(author uint64) { tx.seen.author = author }

// NewID is Store.NewID.
func (tx *Tx) NewID() uint64 { return tx.store.NewID() }

// Get returns the key's value, or nil if it has none. The value may be kept, but not changed.
func (tx *Tx) Get(key []byte) ([]byte, error) {
	value, from, err := tx.lookup(key, maphash.Bytes(tx.store.seed, key))
	tx.seen.include(from)
	return value, err
}

func (tx *Tx) lookup(key []byte, hash uint64) ([]byte, origin, error) {
	for _, t := range tx.layers.tables {
		if n := t.Find(key, hash); n != nil {
			if v := n.At(uint64(tx.seq)); v != nil {
				return v.Value, v.Meta, nil
			}
		}
	}
	if !validKey(key) {
		return nil, origin{}, nil
	}
	value, err := tx.layers.reader.Get(key)
	if err != nil {
		err = tx.fail(tx.store.condemn(err))
	}
	return value, origin{}, err
}

func validKey(key []byte) bool {
	return len(key) > 0 && len(key) <= MaxKeyBytes && key[0] != 0 && key[0] != 0xff
}

// Put sets the key's value, which may be empty. It copies both.
func (tx *Tx) Put(key, value []byte) { tx.Adopt(key, append([]byte{}, value...)) }

// Adopt is Put that keeps value itself, which must not be nil and must never change.
func (tx *Tx) Adopt(key, value []byte) {
	if len(value) > MaxValueBytes {
		tx.abort(fault.Newf(fault.TooLarge, "a record of %d bytes is over the limit of %d", len(value), MaxValueBytes))
		return
	}
	tx.change(key, func([]byte) []byte { return slices.Clip(value) })
}

// Delete removes the key, if it exists.
func (tx *Tx) Delete(key []byte) { tx.change(key, func([]byte) []byte { return nil }) }

// Add adds to the counter at key, without depending on its value. A counter that is zero has no key.
func (tx *Tx) Add(key []byte, delta int64) {
	tx.change(key, func(old []byte) []byte {
		count, err := decodeCounter(old)
		tx.abort(err)
		if count += delta; count == 0 {
			return nil
		}
		return slices.Clip(binary.AppendVarint(nil, count))
	})
}

// Counter returns the sum of what has been added at key.
func (tx *Tx) Counter(key []byte) (int64, error) {
	value, err := tx.Get(key)
	if err != nil {
		return 0, err
	}
	return decodeCounter(value)
}

func decodeCounter(value []byte) (int64, error) {
	count, length := binary.Varint(value)
	if length != len(value) {
		return 0, fault.New(fault.Damaged, "a counter in the metadata is malformed")
	}
	return count, nil
}

// change writes straight into the overlay, where no reader looks at this transaction's number yet.
func (tx *Tx) change(key []byte, next func(old []byte) []byte) {
	if !tx.writable() {
		return
	}
	if !validKey(key) {
		tx.abort(fault.Newf(fault.NameTooLong, "a metadata key needs a table and at most %d bytes, and one has %d", MaxKeyBytes, len(key)))
		return
	}
	hash := maphash.Bytes(tx.store.seed, key)
	old, from, err := tx.lookup(key, hash)
	value := next(old)
	if err != nil || old == nil && value == nil {
		tx.seen.include(from) // the deletion that got there first stands for this one
		return
	}
	n, fresh := tx.layers.tables[0].Write(key, hash, value, uint64(tx.seq))
	if fresh {
		tx.writes = append(tx.writes, write{n, old})
	} else {
		tx.size -= entryBytes(key, old)
	}
	if tx.size += entryBytes(key, value); tx.size > MaxTransactionBytes {
		tx.abort(fault.Newf(fault.TooLarge, "one step may change at most %d bytes of metadata", MaxTransactionBytes))
	}
}

func (tx *Tx) writable() bool {
	if tx.changes == nil {
		panic("store: a write in a transaction that only reads, or that has ended")
	}
	tx.abort(tx.barred)
	return tx.err == nil
}

// abort makes the transaction fail with err, unless that is nil or it has failed already.
func (tx *Tx) abort(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

func (tx *Tx) fail(err error) error {
	tx.abort(err)
	return err
}

// Size returns what a writer has written: each key, its last value and six bytes.
func (tx *Tx) Size() int { return tx.size }

// Freeing says that the transaction leads to space being freed, so that it is
// let in when the pool is full. One that leaves the store no larger always is.
func (tx *Tx) Freeing() { tx.freeing = true }

// Needs says that the drive holds data that the transaction refers to, and must
// be flushed before the transaction becomes durable.
func (tx *Tx) Needs(drive uint32) {
	if !slices.Contains(tx.drives, drive) {
		tx.drives = append(tx.drives, drive)
	}
}

// OnApplied has f called if the transaction succeeds, once readers can see it and
// before the next writer runs. Like the other hooks, f must be quick and not use the store.
func (tx *Tx) OnApplied(f func()) { tx.onApplied = append(tx.onApplied, f) }

// OnDurable has f called when the transaction is durable, before it is
// acknowledged. If the journal fails, f is never called.
func (tx *Tx) OnDurable(f func()) { tx.onDurable = append(tx.onDurable, f) }

// OnAborted has f called if the transaction is not applied, before the next writer runs.
func (tx *Tx) OnAborted(f func()) { tx.onAborted = append(tx.onAborted, f) }

// run calls fn, and closes the cursors that it leaves open.
func (tx *Tx) run(fn func(*Tx) error) error {
	defer func() {
		for len(tx.cursors) > 0 {
			tx.cursors[0].Close()
		}
		if tx.spare != nil {
			tx.spare.Close()
		}
	}()
	if err := fn(tx); tx.err == nil {
		return err
	}
	return tx.err
}
