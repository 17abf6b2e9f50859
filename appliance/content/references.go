package content

import (
	"maps"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// garbageKind says what a garbage record names. The values are part of the format.
type garbageKind byte

const (
	garbageChunk garbageKind = 1 // a counter of references to a chunk that wait to be given up
	garbageMap   garbageKind = 2 // a map that no record holds; its counter is 1
)

// transactionSoftLimit is the size at which a transaction stops taking further chunks. Each chunk rewrites
// the free map of its regions, which is long where free space is fragmented.
const transactionSoftLimit = store.MaxTransactionBytes / 4

func garbageKey(id uint64, kind garbageKind) []byte { return append(table.Garbage.Key(id), byte(kind)) }

// Share notes that one more record holds c. The caller has read c in tx, or
// has it pinned; it may have been dropped since it was pinned.
func (s *Store) Share(tx *store.Tx, c Content) error {
	return c.eachID(func(id uint64) error {
		if c.form == formLong {
			return s.holdMap(tx, id, 1)
		}
		return s.holdChunk(tx, chunks.ID(id), 1)
	})
}

// Drop notes that one record fewer holds c. The work is bounded: what is long,
// or still being read, is left to the reaper.
func (s *Store) Drop(tx *store.Tx, c Content) error {
	return c.eachID(func(id uint64) error {
		if c.form == formLong {
			return s.holdMap(tx, id, -1)
		}
		return s.releaseChunk(tx, chunks.ID(id), 1)
	})
}

// holdMap keeps the rule that a map has either holders or a garbage record.
func (s *Store) holdMap(tx *store.Tx, id uint64, delta int64) error {
	holders, err := tx.Counter(holdersKey(id))
	if err != nil {
		return err
	}
	if holders == 0 {
		if waiting, err := tx.Counter(garbageKey(id, garbageMap)); err != nil {
			return err
		} else if waiting == 0 || delta < 0 {
			return missingExtents(id, 0)
		}
		tx.Add(garbageKey(id, garbageMap), -1)
	}
	tx.Add(holdersKey(id), delta)
	if holders+delta == 0 {
		s.addGarbage(tx, id, garbageMap, 1)
	}
	return nil
}

func (s *Store) addGarbage(tx *store.Tx, id uint64, kind garbageKind, n int64) {
	tx.Add(garbageKey(id, kind), n)
	tx.OnApplied(s.pins.wakeReaper)
}

func (s *Store) holdChunk(tx *store.Tx, id chunks.ID, n int64) error {
	pending := s.pins.pin(uint64(id))
	defer s.pins.unpin(uint64(id))
	if pending != nil {
		return pending.Commit(tx, n)
	}
	return s.chunks.Ref(tx, id, n)
}

func (s *Store) releaseChunk(tx *store.Tx, id chunks.ID, n int64) error {
	if tx.Size() < transactionSoftLimit && s.pins.claim(uint64(id), 0, tx.Seq()) {
		return s.chunks.Ref(tx, id, -n)
	}
	s.addGarbage(tx, uint64(id), garbageChunk, n)
	return nil
}

// adjust applies net changes to the references of chunks. Rather than add some
// to a transaction that is too full, it returns errCopyMap.
func (s *Store) adjust(tx *store.Tx, refs map[chunks.ID]int64) error {
	for _, id := range slices.Sorted(maps.Keys(refs)) {
		var err error
		if n := refs[id]; n > 0 && tx.Size() > maxSpliceBytes {
			err = errCopyMap
		} else if n > 0 {
			err = s.holdChunk(tx, id, n)
		} else if n < 0 {
			err = s.releaseChunk(tx, id, -n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// EachChunk calls visit with the chunk of each extent of c, so a chunk may come
// more than once. The work follows the size of c: use it in a view.
func (s *Store) EachChunk(tx *store.Tx, c Content, visit func(chunks.ID) error) error {
	view := func(read func(*store.Tx) error) error { return read(tx) }
	return walk(view, c, 0, c.size, chunksOnly(visit))
}

func chunksOnly(visit func(chunks.ID) error) func(extent) error {
	return func(e extent) error {
		if e.chunk == 0 {
			return nil
		}
		return visit(e.chunk)
	}
}
