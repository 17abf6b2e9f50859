// Package index keeps the store's keys in Badger, in the state directory.
//
// The index is disposable. Nothing is synced as it is written, so after a power
// cut it may hold any mixture of the batches that followed the last checkpoint;
// its user writes those again.
//
// Badger writes, flushes and compacts, but it would serve a damaged block as missing or
// older keys. So readers go straight to its memtables, and through package sst to its
// tables, and a ledger shows if a compaction has lost anything. A read is right or it fails.
package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"

	"github.com/basaltstore/basalt/appliance/storage/store/index/sst"
)

// ErrDamaged is in the chain of every error that calls for a rebuild.
var ErrDamaged = errors.New("the index is damaged")

func damaged(cause error) error {
	if errors.Is(cause, ErrDamaged) {
		return cause
	}
	return fmt.Errorf("%w: %w", ErrDamaged, cause)
}

const (
	// MaxValueBytes is the longest value, short enough to bypass Badger's value log.
	MaxValueBytes = 960 << 10

	// minMemtableBytes is the least with which Badger takes such a value.
	minMemtableBytes = 7 << 20
	// maxMemtableBytes keeps the room that the index needs the same for any amount of memory.
	maxMemtableBytes = 32 << 20
	queuedMemtables  = 2

	// tablesGoal leaves an index room to grow eightfold, until the next start, within Linux's default of mappings.
	tablesGoal = 8000

	// stampKey is written by every transaction, so that the newest timestamp survives
	// compaction. Keys of the index's user start with a byte above zero.
	stampKey = "\x00"
)

// Config says where an index is and what it may use.
type Config struct {
	Dir        string
	CacheBytes int
	// BatchBytes is about the size of a large batch. Badger's buffers and tables follow from it.
	BatchBytes int64
	Log        *slog.Logger
}

func (c Config) memtableBytes() int64 {
	return min(max(2*c.BatchBytes, minMemtableBytes), maxMemtableBytes)
}

// Index is an ordered map that changes by batches. Write, Reader, Renew, Checkpoint and
// Close must not overlap one another; readers may be used at any time.
type Index struct {
	dir       string
	log       *slog.Logger
	db        *badger.DB
	internals *internals
	opened    map[*table.Table]*sst.Table
	ledger    ledger
	cache     *cache
	gaps      gaps
	readers   []*Reader
	// stamp is the timestamp of the last transaction that was begun. A reader may add
	// to the cache or the gaps only while it is its own.
	stamp           atomic.Uint64
	compactingBytes atomic.Int64

	failure                atomic.Pointer[error]
	ready, failed, closing chan struct{}
}

// Open opens an existing index, and returns the note of its last checkpoint.
// The error is os.ErrNotExist if there is none.
func Open(config Config) (*Index, []byte, error) {
	saved, err := readCheckpoint(config.Dir)
	if err != nil {
		return nil, nil, err
	}
	if err := checkDirectory(config.Dir, reserveBytes); err != nil {
		return nil, nil, err
	}
	found, err := inspect(config, saved)
	if err == nil && found.oversizedLogs {
		found, err = flushLogs(config, found)
	}
	if err != nil {
		return nil, nil, damaged(err)
	}
	ix, err := open(config, found)
	if err != nil {
		return nil, nil, damaged(err)
	}
	return ix, saved.note, nil
}

// flushLogs turns the logs into tables by way of the largest memtables, and inspects the result.
// Badger ends the process if a log doesn't fit its memtable, as when memory was lowered after a kill.
func flushLogs(config Config, found inspection) (inspection, error) {
	roomy := config
	roomy.BatchBytes = maxMemtableBytes
	ix, err := open(roomy, found)
	if err != nil {
		return found, err
	}
	if err := errors.Join(ix.Close(), ix.Err()); err != nil {
		return found, err
	}
	saved, err := readCheckpoint(config.Dir) // Close removes it if a compaction has lost entries
	if err != nil {
		return found, err
	}
	return inspect(config, saved)
}

// Create replaces whatever index is in the directory by an empty one.
func Create(config Config) (*Index, error) {
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	if err := Erase(config.Dir); err != nil {
		return nil, err
	}
	if err := checkDirectory(config.Dir, reserveBytes); err != nil {
		return nil, err
	}
	return open(config, inspection{})
}

func open(config Config, found inspection) (*Index, error) {
	ix := &Index{
		dir: config.Dir, log: config.Log, cache: newCache(config.CacheBytes), ledger: ledger{dropping: make(map[int]int64)},
		ready: make(chan struct{}), failed: make(chan struct{}), closing: make(chan struct{}),
	}
	o := badgerOptions(config).WithLogger(logger{ix})
	// Opening flushes the logs, and must not have to wait for a compaction to make way.
	o.NumLevelZeroTablesStall = max(o.NumLevelZeroTablesStall, found.topTables+1)
	installTracer()
	watched.Lock()
	db, err := badger.OpenManaged(o)
	if err != nil {
		watched.Unlock()
		return nil, err
	}
	ix.db, ix.internals = db, newInternals(db)
	if err := ix.takeStock(found); err != nil {
		ix.fail(err)
	}
	close(ix.ready)
	watched.indexes = append(watched.indexes, ix)
	watched.Unlock()
	if err := ix.Err(); err != nil {
		return nil, errors.Join(err, ix.Close())
	}
	return ix, nil
}

// takeStock starts the ledger, and checks that the logs had every transaction up to the checkpoint.
// Badger silently cuts a log short where it is damaged.
func (ix *Index) takeStock(found inspection) error {
	v, err := ix.look()
	if err != nil {
		return err
	}
	defer v.release()
	ix.ledger.expected = v.entries
	ix.stamp.Store(v.flushed)
	unflushed := v.unflushed()
	for _, stamp := range slices.Sorted(maps.Keys(unflushed)) {
		ix.ledger.wrote(stamp, unflushed[stamp])
		ix.stamp.Store(stamp)
	}
	for stamp := found.flushed + 1; stamp <= found.checkpointed && err == nil; stamp++ {
		err = v.expect(stamp)
	}
	return err
}

// badgerOptions leaves tables uncompressed, so that they are read from
// the page cache and Badger needs no caches on the heap.
func badgerOptions(config Config) badger.Options {
	o := badger.DefaultOptions(config.Dir).
		WithLogger(nil).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithMemTableSize(config.memtableBytes()).
		WithNumMemtables(queuedMemtables).
		WithNumCompactors(2).
		WithBaseTableSize(tableBytes(config)).
		WithBaseLevelSize(64 << 20).
		WithValueLogFileSize(1 << 20)
	o.TableSizeMultiplier = 1
	return o
}

// tableBytes is the size of the tables in every level. Compactions build up to
// two dozen at once, each in twice its size of heap, so they stay small until
// the index would have too many: each takes a descriptor and a mapping.
func tableBytes(config Config) int64 {
	paths, _ := filesOfKind(config.Dir, ".sst") // Badger reports a directory that can't be read
	var total int64
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			total += info.Size()
		}
	}
	return max(min(config.BatchBytes/2, maxMemtableBytes/4), 256<<10, total/tablesGoal)
}

// ResizeCache replaces the cache of values by an empty one of that size. No reader may be in use.
func (ix *Index) ResizeCache(bytes int) { ix.cache = newCache(bytes) }

// Reached returns the number given with the last batch that the index holds any of.
// An index that can't say has reached nothing.
func (ix *Index) Reached() uint64 {
	r, err := ix.Reader()
	if err != nil {
		return 0
	}
	defer r.Release()
	value, _ := r.load([]byte(stampKey))
	number, _ := binary.Uvarint(value)
	return number
}

// Reader returns a view of the batches written so far, which the caller must release.
func (ix *Index) Reader() (*Reader, error) { return ix.readerAt(ix.stamp.Load()) }

// Renew returns another reader of the same batches as one that is still held. A reader keeps the
// files that it began with on the disk, so one that is kept must be renewed now and then.
func (ix *Index) Renew(r *Reader) (*Reader, error) { return ix.readerAt(r.stamp) }

// readerAt also lets Badger drop the versions that no reader can see any more.
func (ix *Index) readerAt(stamp uint64) (*Reader, error) {
	v, err := ix.takeView()
	if err != nil {
		return nil, err
	}
	r := &Reader{index: ix, stamp: stamp, view: v}
	r.holds.Store(1)
	ix.readers = append(slices.DeleteFunc(ix.readers, func(old *Reader) bool { return old.holds.Load() == 0 }), r)
	// A compaction drops deletions if no lower level overlaps it, even though it leaves out older tables of the
	// first level. Every table of that level has stampKey, so all overlap once anything has moved down.
	if v.layered {
		ix.db.SetDiscardTs(ix.readers[0].stamp)
	}
	return r, nil
}

// Failed is closed when the index's own background work has met damage or an error. The index
// then takes no more writes, and what readers see is still right.
func (ix *Index) Failed() <-chan struct{} { return ix.failed }

// Err returns why Failed is closed, or nil.
func (ix *Index) Err() error {
	if err := ix.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (ix *Index) fail(err error) {
	if ix.failure.CompareAndSwap(nil, &err) {
		close(ix.failed)
	}
}

// Close closes the index, even if its directory can't be written. No reader may be in use.
func (ix *Index) Close() error {
	close(ix.closing)
	for _, r := range ix.readers {
		if r.holds.Swap(0) > 0 {
			r.view.release()
		}
	}
	err := ix.closeBadger()
	watched.Lock()
	watched.indexes = slices.DeleteFunc(watched.indexes, func(other *Index) bool { return other == ix })
	watched.Unlock()

	var flushed uint64
	var entries int64
	for _, t := range slices.Concat(ix.internals.tables(false)...) {
		flushed, entries = max(flushed, t.MaxVersion()), entries+int64(t.KeyCount())
	}
	if _, lost := ix.ledger.balance(flushed, entries); lost != nil {
		ix.log.Error("the index is rebuilt from the drives at the next start", "cause", lost)
		err = errors.Join(err, Condemn(ix.dir))
	}
	return err
}

// closeBadger keeps waking the flusher, which may be waiting for compactors that have ended. Badger
// would wake it only after it has queued its last memtable, and for that there may be no room.
func (ix *Index) closeBadger() error {
	closed := make(chan error)
	go func() { closed <- ix.db.Close() }()
	for {
		select {
		case err := <-closed:
			return err
		case <-time.After(roomPoll):
			ix.internals.wakeFlusher()
		}
	}
}
