package index

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4/skl"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"

	"github.com/basaltstore/basalt/appliance/storage/store/index/sst"
)

const (
	// deleted is the bit of an entry's Meta with which Badger marks a deletion.
	deleted = 1
	// maxExchange is far longer than a compaction takes to put its finished tables in place.
	maxExchange = 5 * time.Minute
)

// view is Badger's memtables and tables at one moment. Flushes and compactions don't change it.
type view struct {
	memtables []*skl.Skiplist // oldest first
	held      []*table.Table
	runs      []sst.Run // newest first, as a rule
	flushed   uint64    // the newest timestamp in the tables
	entries   int64     // in the tables
	layered   bool      // a level below the first has tables
}

// takeView returns the present view, once its tables hold exactly the entries that they should.
func (ix *Index) takeView() (*view, error) {
	for began := time.Now(); time.Since(began) < maxExchange; {
		v, err := ix.look()
		if err != nil {
			return nil, err
		}
		settled, err := ix.ledger.balance(v.flushed, v.entries)
		if next, ok := ix.ledger.nextToFlush(); ok && err == nil {
			err = v.expect(next)
		}
		if settled && err == nil {
			return v, nil
		}
		v.release()
		if err := errors.Join(err, ix.Err()); err != nil {
			return nil, err
		}
		time.Sleep(time.Millisecond) // a compaction is exchanging its tables
	}
	return nil, fmt.Errorf("%w: its tables hold more entries than were written", ErrDamaged)
}

// look returns the present view, unchecked.
func (ix *Index) look() (*view, error) {
	v := &view{memtables: ix.internals.memtables()} // first, so that a flush in between loses nothing
	levels := ix.internals.tables(true)
	v.held = slices.Concat(levels...)
	opened := make(map[*table.Table]*sst.Table, len(v.held))
	for _, t := range v.held {
		file := ix.opened[t]
		if file == nil {
			var err error
			if file, err = sst.Open(table.IDToFilename(t.ID()), t.Data); err != nil {
				v.release()
				return nil, damaged(err)
			}
		}
		opened[t], v.flushed, v.entries = file, max(v.flushed, file.MaxVersion), v.entries+file.Entries
	}
	ix.opened = opened
	for _, t := range slices.Backward(levels[0]) { // the tables of the first level overlap
		v.runs = append(v.runs, sst.Run{opened[t]})
	}
	for _, tables := range levels[1:] {
		var run sst.Run
		for _, t := range tables {
			run = append(run, opened[t])
		}
		if run != nil {
			v.runs, v.layered = append(v.runs, run), true
		}
	}
	return v, nil
}

// release lets Badger delete the files that it has replaced.
func (v *view) release() {
	for _, memtable := range v.memtables {
		memtable.DecrRef()
	}
	for _, t := range v.held {
		_ = t.DecrRef() // a file that can't be deleted now is deleted by the next Open
	}
}

// get returns the newest entry of a key that is not after stamp. Its Version is zero if there is
// none. Its value is the caller's own.
func (v *view) get(key []byte, stamp uint64) (best y.ValueStruct, err error) {
	sought := y.KeyWithTs(key, stamp)
	for _, memtable := range slices.Backward(v.memtables) {
		if best = memtable.Get(sought); best.Version != 0 {
			best.Value = append([]byte{}, best.Value...)
			break
		}
	}
	hash := y.Hash(key)
	for _, run := range v.runs {
		if err := run.Get(sought, hash, &best); err != nil {
			return y.ValueStruct{}, damaged(err)
		}
	}
	return best, nil
}

// expect fails unless the view has the transaction with that timestamp.
func (v *view) expect(stamp uint64) error {
	entry, err := v.get([]byte(stampKey), stamp)
	if err == nil && entry.Version != stamp {
		return fmt.Errorf("%w: it lacks its transaction %d", ErrDamaged, stamp)
	}
	return err
}

// iterator visits every version of every key. It stores damage in failure, after which it is wrong.
func (v *view) iterator(failure *error) y.Iterator {
	all := make([]y.Iterator, 0, len(v.memtables)+len(v.runs))
	for _, memtable := range v.memtables {
		all = append(all, memtable.NewUniIterator(false))
	}
	for _, run := range v.runs {
		all = append(all, run.Iterator(failure))
	}
	return table.NewMergeIterator(all, false)
}

// unflushed counts the entries of each transaction that only the memtables hold.
func (v *view) unflushed() map[uint64]int64 {
	counts := make(map[uint64]int64)
	for _, memtable := range v.memtables {
		it := memtable.NewUniIterator(false)
		for it.Rewind(); it.Valid(); it.Next() {
			if stamp := y.ParseTs(it.Key()); stamp > v.flushed {
				counts[stamp]++
			}
		}
		_ = it.Close() // it can't fail
	}
	return counts
}
