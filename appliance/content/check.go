package content

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/chunks"
	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/appliance/table"
)

// maxFindings is how many faults a checker lists.
const maxFindings = 20

// Checker counts, in one view, the holders of each map and the references to
// each chunk, and compares them with the stored counts. Its memory follows the
// number of chunks.
type Checker struct {
	store    *Store
	tx       *store.Tx
	refs     map[chunks.ID]int64
	maps     map[uint64]*mapCheck
	findings []error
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
func (s *Store) NewChecker(tx *store.Tx) *Checker {
	return &Checker{store: s, tx: tx, refs: make(map[chunks.ID]int64), maps: make(map[uint64]*mapCheck)}
}

func (k *Checker) report(format string, args ...any) {
	if len(k.findings) < maxFindings {
		k.findings = append(k.findings, fmt.Errorf(format, args...))
	}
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
			k.report("the holders of map %d disagree about it", id)
		}
		return nil
	})
}

// Finish returns what is wrong, or nil.
func (k *Checker) Finish() error {
	err := errors.Join(k.scan(table.Maps, k.holders), k.scan(table.Garbage, k.garbage), k.scan(table.Extents, k.extent))
	if err != nil {
		return err
	}
	for id, m := range k.maps {
		k.judge(id, m)
	}
	err = k.store.chunks.Each(k.tx, func(id chunks.ID, refs int64) error {
		if refs != k.refs[id] {
			k.report("chunk %d records %d references, but has %d", id, refs, k.refs[id])
		}
		delete(k.refs, id)
		return nil
	})
	if err != nil {
		return err
	}
	for id := range k.refs {
		k.report("chunk %d is referred to, but has no record", id)
	}
	return errors.Join(k.findings...)
}

func (k *Checker) scan(t table.Table, visit func(id uint64, cursor *store.Cursor) error) error {
	cursor := k.tx.Scan(t.Key(), table.End(t.Key()))
	defer cursor.Close()
	for cursor.Next() {
		if key := cursor.Key(); len(key) < 9 {
			k.report("the key %x is too short", key)
		} else if err := visit(binary.BigEndian.Uint64(key[1:]), cursor); err != nil {
			k.report("key %x: %w", key, err)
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
		k.report("map %d has a misplaced extent at byte %d", id, e.offset)
	}
	m.end = e.end()
	if m.found.add(e, 1); e.chunk != 0 {
		k.refs[e.chunk]++
	}
	return nil
}

func (k *Checker) judge(id uint64, m *mapCheck) {
	switch said, _ := m.content.longMap(); {
	case m.counted != m.holders:
		k.report("map %d records %d holders, but has %d", id, m.holders, m.counted)
	case m.garbage == (m.holders > 0):
		k.report("map %d must be either held or garbage", id)
	case !m.garbage && (said.tally != m.found || m.end > m.content.size):
		k.report("the extents of map %d don't add up to what its holders say", id)
	}
}
