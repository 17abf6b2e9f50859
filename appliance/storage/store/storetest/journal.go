package storetest

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// Journal is a store.Journal in memory, which a test can pause, fill, break and crash.
type Journal struct {
	mu      sync.Mutex
	resumed sync.Cond
	pool    [16]byte
	epoch   uint64

	snapshot   []byte
	snapshotAt uint64
	records    [][]byte // the durable ones after the snapshot
	bytes      int      // of records
	flushed    []uint32

	paused, full bool
	err          error
	dueBytes     int
}

// NewJournal returns the empty journal of a new pool.
func NewJournal() *Journal {
	j := &Journal{epoch: 1, dueBytes: 16 << 20}
	j.resumed.L = &j.mu
	_, _ = rand.Read(j.pool[:]) // it never fails
	return j
}

func (j *Journal) set(change func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change()
	j.resumed.Broadcast()
}

// Pause keeps records from becoming durable until Resume.
func (j *Journal) Pause() { j.set(func() { j.paused = true }) }

// Resume undoes Pause.
func (j *Journal) Resume() { j.set(func() { j.paused = false }) }

// SetFull says whether only freeing transactions are admitted.
func (j *Journal) SetFull(full bool) { j.set(func() { j.full = full }) }

// SnapshotAfter asks for a snapshot whenever the records outweigh both the last one and so many bytes.
func (j *Journal) SnapshotAfter(bytes int) { j.set(func() { j.dueBytes = bytes }) }

// Crash fails every later write, and returns the journal that the next start would find.
func (j *Journal) Crash() *Journal {
	next := NewJournal()
	j.set(func() {
		j.err = fault.New(fault.ReadOnly, "the power is off")
		next.pool, next.epoch, next.dueBytes = j.pool, j.epoch+1, j.dueBytes
		next.snapshot, next.snapshotAt, next.records, next.bytes = j.snapshot, j.snapshotAt, slices.Clone(j.records), j.bytes
	})
	return next
}

// Flushed returns the drives that durable records have needed, in order.
func (j *Journal) Flushed() (drives []uint32) {
	j.set(func() { drives = slices.Clone(j.flushed) })
	return drives
}

// Identity implements store.Journal.
func (j *Journal) Identity() (pool [16]byte, epoch uint64) { return j.pool, j.epoch }

// Bounds implements store.Journal.
func (j *Journal) Bounds() (snapshot, last uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.snapshotAt, j.snapshotAt + uint64(len(j.records))
}

// ReadSnapshot implements store.Journal.
func (j *Journal) ReadSnapshot(read func(io.Reader) error) error {
	return read(bytes.NewReader(j.snapshot))
}

// Replay implements store.Journal.
func (j *Journal) Replay(after uint64, visit func(number uint64, payload []byte) error) error {
	j.mu.Lock()
	records, snapshotAt := j.records, j.snapshotAt
	j.mu.Unlock()
	if after < snapshotAt {
		return fmt.Errorf("record %d has been replaced by a snapshot", after+1)
	}
	for i, payload := range records[after-snapshotAt:] {
		if err := visit(after+uint64(i)+1, payload); err != nil {
			return err
		}
	}
	return nil
}

// Admit implements store.Journal.
func (j *Journal) Admit(_ int64, freeing bool) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.full && !freeing {
		return fault.New(fault.Full, "the pool is full")
	}
	return nil
}

// Append implements store.Journal.
func (j *Journal) Append(payload []byte, flush []uint32) (wait func() error) {
	return func() error {
		j.mu.Lock()
		defer j.mu.Unlock()
		for j.paused && j.err == nil {
			j.resumed.Wait()
		}
		if j.err == nil {
			j.records, j.bytes = append(j.records, bytes.Clone(payload)), j.bytes+len(payload)
			j.flushed = append(j.flushed, flush...)
		}
		return j.err
	}
}

// SnapshotDue implements store.Journal.
func (j *Journal) SnapshotDue() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.err == nil && j.bytes > max(j.dueBytes, len(j.snapshot))
}

// WriteSnapshot implements store.Journal.
func (j *Journal) WriteSnapshot(number uint64, write func(io.Writer) error) error {
	var snapshot bytes.Buffer
	if err := write(&snapshot); err != nil {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.err != nil {
		return j.err
	}
	replaced := number - j.snapshotAt
	if replaced > uint64(len(j.records)) {
		return fmt.Errorf("record %d is not durable", number)
	}
	for _, record := range j.records[:replaced] {
		j.bytes -= len(record)
	}
	j.snapshot, j.snapshotAt, j.records = snapshot.Bytes(), number, slices.Clone(j.records[replaced:])
	return nil
}
