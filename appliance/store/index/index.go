// Package index keeps the store's keys in Badger, in the state directory.
//
// The index is disposable. Nothing is synced as it is written, so after a power
// cut it may hold any mixture of the batches that followed the last checkpoint;
// its user writes those again. Badger reads a damaged block as missing keys, so
// its user also compares the contents with a digest of its own.
package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// ErrDamaged is in the chain of every error that calls for a rebuild.
var ErrDamaged = errors.New("the index is damaged")

const (
	// MaxValueBytes is the longest value, short enough to bypass Badger's value log.
	MaxValueBytes = 960 << 10

	// minMemtableBytes is the least with which Badger takes such a value.
	minMemtableBytes = 7 << 20

	// tablesGoal leaves an index room to grow eightfold, until the next start, within Linux's default of mappings.
	tablesGoal = 8000

	// stampKey is written by every batch, so that the newest timestamp survives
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

// Index is an ordered map that changes by batches. Write, Reader, Checkpoint and
// Close must not overlap one another; readers may be used at any time.
type Index struct {
	dir     string
	db      *badger.DB
	cache   *cache
	gaps    gaps
	readers []*Reader
	// stamp is the timestamp of the last batch that was begun. A reader may add
	// to the cache or the gaps only while it is its own.
	stamp atomic.Uint64
}

// Open opens an existing index, and returns the note of its last checkpoint.
// The error is os.ErrNotExist if there is none.
func Open(config Config) (*Index, []byte, error) {
	stamp, note, err := readCheckpoint(config.Dir)
	if err != nil {
		return nil, nil, err
	}
	if err := CheckRoom(config.Dir, ReserveBytes); err != nil {
		return nil, nil, err
	}
	if err := inspect(config); err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	ix, err := open(config)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if ix.stamp.Load() < stamp {
		return nil, nil, errors.Join(fmt.Errorf("%w: it is older than its checkpoint", ErrDamaged), ix.Close())
	}
	return ix, note, nil
}

// Create replaces whatever index is in the directory by an empty one.
func Create(config Config) (*Index, error) {
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	if err := erase(config.Dir); err != nil {
		return nil, err
	}
	if err := CheckRoom(config.Dir, ReserveBytes); err != nil {
		return nil, err
	}
	return open(config)
}

func open(config Config) (*Index, error) {
	db, err := badger.OpenManaged(badgerOptions(config))
	if err != nil {
		return nil, err
	}
	ix := &Index{dir: config.Dir, db: db, cache: newCache(config.CacheBytes)}
	ix.stamp.Store(db.MaxVersion())
	return ix, nil
}

// badgerOptions leaves tables uncompressed, so that they are read in place from
// the page cache and Badger needs no caches on the heap.
func badgerOptions(config Config) badger.Options {
	o := badger.DefaultOptions(config.Dir).
		WithLogger(logger{config.Log}).
		WithMetricsEnabled(false).
		WithDetectConflicts(false).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithMemTableSize(max(2*config.BatchBytes, minMemtableBytes)).
		WithNumMemtables(2).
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
	return max(config.BatchBytes/2, 256<<10, total/tablesGoal)
}

// Reached returns the number given with the last batch that the index holds any of.
func (ix *Index) Reached() uint64 {
	r := ix.Reader()
	defer r.Release()
	value, _ := r.load([]byte(stampKey)) // an index that can't say has reached nothing
	number, _ := binary.Uvarint(value)
	return number
}

// Write applies one batch, in which a key appears at most once and a nil value
// deletes. Keys and values must not change afterwards. Only readers made later see it.
func (ix *Index) Write(number uint64, fill func(set func(key, value []byte))) error {
	stamp := ix.stamp.Add(1)
	batch := ix.db.NewWriteBatchAt(stamp)
	defer batch.Cancel()
	err := batch.Set([]byte(stampKey), binary.AppendUvarint(nil, number))
	fill(func(key, value []byte) {
		if err != nil {
			return
		}
		ix.cache.update(key, value, stamp)
		if value == nil {
			err = batch.Delete(key)
			return
		}
		ix.gaps.fill(key, stamp)
		err = batch.Set(key, value)
	})
	if err != nil {
		return err
	}
	return batch.Flush()
}

// Reader returns a view of the batches written so far, which the caller must
// release. It also lets Badger drop the versions that no reader can see any more.
func (ix *Index) Reader() *Reader {
	r := &Reader{index: ix, stamp: ix.stamp.Load()}
	r.txn = ix.db.NewTransactionAt(r.stamp, false)
	r.holds.Store(1)
	ix.readers = append(slices.DeleteFunc(ix.readers, func(old *Reader) bool { return old.holds.Load() == 0 }), r)
	ix.db.SetDiscardTs(ix.readers[0].stamp)
	return r
}

// Close closes the index. No reader may be in use.
func (ix *Index) Close() error { return ix.db.Close() }

// logger passes on Badger's errors and warnings.
type logger struct{ log *slog.Logger }

func (l logger) Errorf(format string, args ...any) {
	l.log.Error("the index reports an error", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l logger) Warningf(format string, args ...any) {
	l.log.Debug("the index warns", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (logger) Infof(string, ...any)  {}
func (logger) Debugf(string, ...any) {}
