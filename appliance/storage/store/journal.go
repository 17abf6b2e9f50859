package store

import "io"

// MaxRecordBytes bounds the payload that the store gives to Journal.Append.
const MaxRecordBytes = 2 << 20

// Journal is the store's durable form: a snapshot and the records after it.
// Records are numbered from 1 without gaps. Their bytes, and a snapshot's, mean
// nothing to the journal, which returns them intact or fails.
//
// Open only reads. Admit, Append, SnapshotDue and WriteSnapshot are first called
// by or after the first transaction that writes, so free space can be loaded
// from the store before the journal needs any.
type Journal interface {
	// Identity returns the pool's id, and a number that is higher each time the
	// pool is opened for writing.
	Identity() (pool [16]byte, epoch uint64)
	// Bounds returns the last record that the snapshot includes, which is zero
	// if there is no snapshot, and the last record that recovery found.
	Bounds() (snapshot, last uint64)
	// ReadSnapshot calls read with the snapshot's bytes.
	ReadSnapshot(read func(io.Reader) error) error
	// Replay visits the records after the one given, which is not before the
	// snapshot's, in order. A payload is valid until visit returns. A feed calls
	// it beside Append and WriteSnapshot, with a visit that never waits.
	Replay(after uint64, visit func(number uint64, payload []byte) error) error

	// Admit is asked before each transaction that writes, and must not block.
	// With the transaction, a snapshot would take at most snapshotBytes. One
	// that is freeing may use the room that is kept back for deletes. The error
	// goes to the transaction's caller.
	Admit(snapshotBytes int64, freeing bool) error
	// Append starts to write the next record, which must not become valid before
	// the drives in flush have been flushed. One goroutine calls it, and it may
	// block for room. Another calls each wait, once and in order; wait returns
	// when the record is durable, and until then the journal may use both slices.
	// After an error the store appends nothing more.
	Append(payload []byte, flush []uint32) (wait func() error)

	// SnapshotDue is asked after each record and every second, and must not block.
	SnapshotDue() bool
	// WriteSnapshot durably replaces the snapshot and the records up to number,
	// which is durable, by what write produces. If write fails, nothing changes.
	// It runs beside Append, one at a time, and must not wait for an Append.
	WriteSnapshot(number uint64, write func(io.Writer) error) error
}
