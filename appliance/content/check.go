package content

import (
	"encoding/binary"
	"errors"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Checker counts, in one view, the holders of each map and the references to
// each chunk, and compares them with the stored counts. Its memory follows the
// number of chunks.
type Checker struct {
	store   *Store
	tx      *store.Tx
	refs    map[chunks.ID]int64
	givenUp map[chunks.ID]int64 // those of refs that wait for the reaper
	maps    map[uint64]*mapCheck
	report  fsck.Report
}

type mapCheck struct {
	content Content // as its holders have it
	counted int64
	holders int64
	garbage bool
	found   tally
	end     int64
}

// NewChecker begins a check. Call Hold for every record in tx, and then Finish.
func (s *Store) NewChecker(tx *store.Tx, report fsck.Report) *Checker {
	return &Checker{store: s, tx: tx, report: report, refs: make(map[chunks.ID]int64), givenUp: make(map[chunks.ID]int64), maps: make(map[uint64]*mapCheck)}
}

func (k *Checker) mapOf(id uint64) *mapCheck {
	if k.maps[id] == nil {
		k.maps[id] = new(mapCheck)
	}
	return k.maps[id]
}

// Hold counts one record that holds c.
func (k *Checker) Hold(c Content) error {
	return c.eachID(func(id uint64) error {
		if c.form != formLong {
			k.refs[chunks.ID(id)]++
			return nil
		}
		m := k.mapOf(id)
		if m.counted++; m.counted == 1 {
			m.content = c.Clone()
		} else if !m.content.Equal(c) {
			k.report.Problem("the holders of map %d disagree about it", id)
		}
		return nil
	})
}

// Finish reports what is wrong. It returns some of the chunks that are referred to and have no record.
func (k *Checker) Finish() (missing []chunks.ID, err error) {
	err = errors.Join(k.scan(table.Maps, k.holders), k.scan(table.Garbage, k.garbage), k.scan(table.Extents, k.extent))
	if err != nil {
		return nil, err
	}
	for id, m := range k.maps {
		k.judge(id, m)
	}
	err = k.store.chunks.Each(k.tx, func(id chunks.ID, refs int64) error {
		if found := k.refs[id]; refs != found {
			k.report.Fixable(stageOf(refs, found), func(tx *store.Tx) error { return k.store.chunks.Ref(tx, id, found-refs) },
				"chunk %d records %d references, but has %d", id, refs, found)
		}
		delete(k.refs, id)
		return nil
	})
	if err != nil {
		return nil, err
	}
	for id, refs := range k.refs {
		if refs == k.givenUp[id] {
			continue
		}
		k.report.Problem("chunk %d is referred to, but has no record", id)
		if len(missing) < fsck.MaxListed {
			missing = append(missing, id)
		}
	}
	return missing, nil
}

func stageOf(recorded, found int64) fsck.Stage {
	if found > recorded {
		return fsck.Counts
	}
	return fsck.Release
}

func (k *Checker) scan(t table.Table, visit func(id uint64, cursor *store.Cursor) error) error {
	cursor := k.tx.Scan(t.Key(), table.End(t.Key()))
	defer cursor.Close()
	for cursor.Next() {
		if key := cursor.Key(); len(key) < 9 {
			k.report.Problem("the key %x is too short", key)
		} else if err := visit(binary.BigEndian.Uint64(key[1:]), cursor); err != nil {
			k.report.Problem("key %x: %w", key, err)
		}
	}
	return cursor.Err()
}

func (k *Checker) holders(id uint64, cursor *store.Cursor) (err error) {
	k.mapOf(id).holders, err = cursor.Counter()
	return err
}

func (k *Checker) garbage(id uint64, cursor *store.Cursor) error {
	g, err := decodeGarbage(cursor.Key())
	switch g.kind {
	case garbageMap:
		k.mapOf(id).garbage = true
	case garbageChunk:
		n, err := cursor.Counter()
		k.refs[chunks.ID(id)] += n
		k.givenUp[chunks.ID(id)] = n
		return err
	}
	return err
}

func (k *Checker) extent(id uint64, cursor *store.Cursor) error {
	e, err := decodeMapExtent(cursor.Value())
	if err != nil {
		return err
	}
	m := k.mapOf(id)
	if e.offset < m.end || string(cursor.Key()) != string(extentKey(id, e.end())) {
		k.report.Problem("map %d has a misplaced extent at byte %d", id, e.offset)
	}
	m.end = e.end()
	m.found.add(e, 1)
	if e.chunk != 0 {
		k.refs[e.chunk]++
	}
	return nil
}

func (k *Checker) judge(id uint64, m *mapCheck) {
	// A map that nothing holds is left to the reaper, like any other.
	fix := func(tx *store.Tx) error {
		tx.Add(holdersKey(id), m.counted-m.holders)
		tx.Delete(garbageKey(id, garbageMap))
		if m.counted == 0 {
			tx.Add(garbageKey(id, garbageMap), 1)
		}
		return nil
	}
	switch said, _ := m.content.longMap(); {
	case m.counted != m.holders:
		k.report.Fixable(stageOf(m.holders, m.counted), fix, "map %d records %d holders, but has %d", id, m.holders, m.counted)
	case m.garbage == (m.holders > 0):
		k.report.Fixable(stageOf(0, m.counted), fix, "map %d must be either held or garbage", id)
	case !m.garbage && (said.tally != m.found || m.end > m.content.size):
		k.report.Problem("the extents of map %d don't add up to what its holders say", id)
	}
}
