package index

import (
	"reflect"
	"slices"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/skl"
	"github.com/dgraph-io/badger/v4/table"
)

// internals reaches the few private fields of a Badger database that the index needs. Badger's
// public reads hide errors, and it has no call that hands out its memtables and tables.
//
// This file is all that knows those fields. A release of Badger that renames one makes every test of
// this package panic.
type internals struct {
	db     reflect.Value
	levels []level
}

type level struct {
	lock   *sync.RWMutex
	tables *[]*table.Table
}

// field returns the address of a struct's field, exported or not.
func field(of reflect.Value, name string) reflect.Value {
	f := reflect.Indirect(of).FieldByName(name)
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer())
}

func fieldAs[T any](of reflect.Value, name string) *T { return field(of, name).Interface().(*T) }

func newInternals(db *badger.DB) *internals {
	in := &internals{db: reflect.ValueOf(db)}
	for _, l := range field(field(in.db, "lc").Elem(), "levels").Elem().Seq2() {
		in.levels = append(in.levels, level{fieldAs[sync.RWMutex](l, "RWMutex"), fieldAs[[]*table.Table](l, "tables")})
	}
	return in
}

// memtables returns the memtables, oldest first. The caller must call DecrRef on each.
func (in *internals) memtables() (lists []*skl.Skiplist) {
	lock := fieldAs[sync.RWMutex](in.db, "lock")
	lock.RLock()
	defer lock.RUnlock()
	add := func(memtable reflect.Value) {
		if !memtable.IsNil() {
			list := *fieldAs[*skl.Skiplist](memtable, "sl")
			list.IncrRef()
			lists = append(lists, list)
		}
	}
	for _, memtable := range field(in.db, "imm").Elem().Seq2() {
		add(memtable)
	}
	add(field(in.db, "mt").Elem())
	return lists
}

// tables returns each level's tables at one moment. If hold is set, the caller must call DecrRef on each.
func (in *internals) tables(hold bool) (levels [][]*table.Table) {
	for _, l := range in.levels {
		l.lock.RLock()
		defer l.lock.RUnlock()
		levels = append(levels, slices.Clone(*l.tables))
		if hold {
			for _, t := range *l.tables {
				t.IncrRef()
			}
		}
	}
	return levels
}

// wakeFlusher has a flusher that waits for room in the first level look again.
func (in *internals) wakeFlusher() {
	top := field(field(in.db, "lc").Elem(), "levels").Elem().Index(0)
	(*fieldAs[*sync.Cond](top, "l0stall")).Broadcast()
}

// discardFlushes stands in for Badger's flusher until the database is closed. It writes nothing,
// so the memtables stay in their logs, as after a crash.
func (in *internals) discardFlushes() {
	queue, room := field(in.db, "flushChan").Elem(), *fieldAs[*sync.Cond](in.db, "flushCond")
	for open := true; open; {
		_, open = queue.Recv()
		room.L.Lock()
		room.Broadcast()
		room.L.Unlock()
	}
}
