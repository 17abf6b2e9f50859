package index

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4/table"
)

func newEmpty(t *testing.T, batchBytes int64) *modelled {
	m := &modelled{t: t, config: Config{Dir: t.TempDir(), BatchBytes: batchBytes, Log: slog.New(slog.DiscardHandler)}, want: map[string]string{}}
	var err error
	m.Index, err = Create(m.config)
	must(t, err)
	t.Cleanup(m.close)
	return m
}

func (m *modelled) put(key string, value []byte) {
	must(m.t, m.Write(1, func(set func(key, value []byte)) { set([]byte(key), value) }))
}

func (m *modelled) top() []*table.Table { return m.internals.tables(false)[0] }

func await(condition func() bool) {
	for !condition() {
		time.Sleep(5 * time.Millisecond)
	}
}

func TestAKilledIndexOpensWithLessMemory(t *testing.T) {
	t.Parallel()
	original := newEmpty(t, maxMemtableBytes)
	must(t, errors.Join(original.overflow(), original.overflow()))
	original.want[modelKey(1)] = "last"
	original.put(modelKey(1), []byte("last"))
	must(t, original.Checkpoint(nil))
	m := original.copy(t, 0)
	m.config.BatchBytes = 0
	must(t, m.open())
	must(t, m.check())
	if got := m.db.Opts().MemTableSize; got != minMemtableBytes {
		t.Errorf("it goes on with memtables of %d bytes", got)
	}
}

// This test holds up the compactions of every index, so it runs alone.
func TestAnIndexThatFailsWhileItsFlushesWaitStillCloses(t *testing.T) {
	m := newModelled(t)
	first := m.top()[0]
	m.flip(first.Filename(), partsOf(first.Data)["entries"])
	watched.Lock()
	refused := make(chan error)
	go func() {
		var err error
		for err == nil {
			err = m.overflow()
		}
		refused <- err
	}()
	await(func() bool {
		memtables := m.internals.memtables()
		for _, memtable := range memtables {
			memtable.DecrRef()
		}
		return len(memtables) == queuedMemtables+2 && len(m.top()) == m.db.Opts().NumLevelZeroTablesStall &&
			len(m.files(".sst")) == len(m.db.Tables())+1
	})
	watched.Unlock()
	if err := <-refused; !errors.Is(err, ErrDamaged) {
		t.Errorf("a write: %v", err)
	}
	m.close()
}

// occupy marks a table of the first level as Badger does while it compacts the table into a lower level.
func (m *modelled) occupy(t *table.Table) {
	status := field(field(m.internals.db, "lc").Elem(), "cstatus")
	lock := fieldAs[sync.RWMutex](status, "RWMutex")
	lock.Lock()
	defer lock.Unlock()
	(*fieldAs[map[uint64]struct{}](status, "tables"))[t.ID()] = struct{}{}
	ranges := field(field(status, "levels").Elem().Index(0), "ranges").Elem()
	keys := reflect.New(ranges.Type().Elem())
	*fieldAs[[]byte](keys, "left"), *fieldAs[[]byte](keys, "right") = t.Smallest(), t.Biggest()
	ranges.Set(reflect.Append(ranges, keys.Elem()))
}

func TestADeletionOutlastsASlowFirstCompaction(t *testing.T) {
	t.Parallel()
	m := newEmpty(t, 0)
	m.put(modelKey(1), []byte("deleted"))
	must(t, m.overflow())
	await(func() bool { return len(m.top()) == 1 })
	m.occupy(m.top()[0])
	m.put(modelKey(1), nil)
	for len(m.top()) < m.db.Opts().NumLevelZeroTables {
		must(t, m.overflow())
	}
	must(t, m.check())
	// The other compactor merges the newer tables among themselves once they are ten seconds old.
	top := m.internals.levels[0]
	top.lock.Lock()
	for _, each := range *top.tables {
		each.CreatedAt = time.Time{}
	}
	top.lock.Unlock()
	await(func() bool { return len(m.top()) < m.db.Opts().NumLevelZeroTables })
	must(t, m.check())
}

func TestACompactionThatBadgerPlansAgainIsNoFailure(t *testing.T) {
	t.Parallel()
	m := newEmpty(t, 0)
	const format = "While running doCompact: %v\n"
	logger{m.Index}.Warningf(format, fmt.Errorf("there is a non-empty level %d above base level %d", 5, 6))
	must(t, m.Err())
	if (logger{m.Index}).Warningf(format, errors.New("input/output error")); m.Err() == nil {
		t.Error("a compaction's error is ignored")
	}
}
