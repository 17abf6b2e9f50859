package content

import (
	"bytes"
	"errors"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// mapBatch is the number of extents that one transaction reads, adds or reaps.
const mapBatch = 256

// maxSpliceBytes leaves half of a transaction to the record and to the chunks' references.
const maxSpliceBytes = 1 << 20

// errStop ends a walk early, and is never returned to a caller.
var errStop = errors.New("stop")

// longMap is what a long content says of its map.
type longMap struct {
	id uint64
	// revision counts the splices in place, so that Equal tells them apart.
	revision uint64
	tally
}

func (m longMap) content(size int64) Content {
	var body []byte
	for _, v := range [...]uint64{m.id, m.revision, uint64(m.extents), uint64(m.inlineBytes), uint64(m.slack)} {
		body = wire.AppendUint(body, v)
	}
	return Content{form: formLong, size: size, allocated: m.allocated, body: body}
}

func (c Content) longMap() (longMap, error) {
	r := wire.NewReader(c.body)
	m := longMap{r.Uint(), r.Uint(), tally{c.allocated, int64(r.Uint()), int64(r.Uint()), int64(r.Uint())}}
	if r.End() != nil || m.id == 0 {
		return longMap{}, malformed("a long content")
	}
	return m, nil
}

// holdersKey is the counter of the records that hold a map.
func holdersKey(id uint64) []byte { return table.Maps.Key(id) }

// extentKey orders extents by their ends, so that a forward scan finds the one that covers an offset.
func extentKey(id uint64, end int64) []byte { return table.Extents.Key(id, uint64(end)) }

func putExtent(tx *store.Tx, id uint64, e extent) {
	tx.Put(extentKey(id, e.end()), e.appendTo(make([]byte, 0, e.encodedSize()), 0))
}

func decodeMapExtent(value []byte) (extent, error) {
	r := wire.NewReader(value)
	e, err := readExtent(&r, 0)
	e.inline = bytes.Clone(e.inline)
	return e, err
}

// scanMap returns, whole, the first extents of a map that overlap [from, to).
func scanMap(tx *store.Tx, id uint64, from, to int64, limit int) ([]extent, error) {
	if e, ok := wholeRunAt(tx, id, from, to); ok {
		return []extent{e}, nil
	}
	cursor := tx.Scan(extentKey(id, from+1), table.Extents.Key(id+1))
	defer cursor.Close()
	var found []extent
	for len(found) < limit && cursor.Next() {
		e, err := decodeMapExtent(cursor.Value())
		if err != nil {
			return nil, err
		}
		if e.offset < to {
			found = append(found, e)
		}
		if e.end() >= to {
			break
		}
	}
	return found, cursor.Err()
}

// wholeRunAt returns the extent that holds all of [from, to), if it ends where a
// run of an unbroken stream would. A key is found in the store's cache, and a scan never is.
func wholeRunAt(tx *store.Tx, id uint64, from, to int64) (extent, bool) {
	end := from - from%maxChunkSize + maxChunkSize
	if to > end {
		return extent{}, false
	}
	value, _ := tx.Get(extentKey(id, end)) // a failure ends the transaction
	if value == nil {
		return extent{}, false
	}
	e, err := decodeMapExtent(value)
	return e, err == nil && e.offset <= from
}

// walkBatch returns how many extents a walk holds at once. They are fewer where each may carry a body.
func (m longMap) walkBatch() int {
	const withBodies = 16
	if m.inlineBytes > withBodies*maxInline {
		return withBodies
	}
	return mapBatch
}

// WalkBytes returns the most memory that a reader holds for the content's extents, however long it takes over them.
func (c Content) WalkBytes() int64 {
	const extentBytes = 96
	if c.form != formLong {
		return int64(len(c.body))
	}
	m, _ := c.longMap() // a malformed one fails the walk before it holds anything
	batch := min(m.extents, int64(m.walkBatch()))
	return batch*extentBytes + min(m.inlineBytes, batch*maxInline)
}

// walkMap calls visit with the extents of c in [from, to), clipped to it. It
// reads them in batches through view, and visit runs outside of that.
func walkMap(view func(func(*store.Tx) error) error, c Content, from, to int64, visit func(extent) error) error {
	m, err := c.longMap()
	if err != nil {
		return err
	}
	// A seek wants one extent and a download wants them all, so the batches grow.
	for limit := 8; from < to; limit = min(4*limit, m.walkBatch()) {
		var batch []extent
		err := view(func(tx *store.Tx) (err error) {
			batch, err = scanMap(tx, m.id, from, to, limit)
			return err
		})
		if err != nil {
			return err
		}
		for _, e := range batch {
			if e.offset > from && c.allocated == c.size {
				return missingExtents(m.id, from)
			}
			if err := visit(e.clip(from, to)); err != nil {
				return err
			}
			from = e.end()
		}
		if len(batch) < limit {
			break
		}
	}
	if from < to && c.allocated == c.size {
		return missingExtents(m.id, from)
	}
	return nil
}

// splice lays the extents of an overlay over a map in place. The caller has
// claimed the map. It returns errCopyMap rather than displace extents without bound.
func (s *Store) splice(tx *store.Tx, m longMap, mapSize int64, overlay overlay) (longMap, error) {
	if overlay.onlyHoles() {
		tx.Freeing()
	}
	refs := make(map[chunks.ID]int64)
	change := func(e extent, sign int64) {
		m.add(e, sign)
		if e.chunk != 0 {
			refs[e.chunk] += sign
		}
		if sign > 0 {
			putExtent(tx, m.id, e)
		} else {
			tx.Delete(extentKey(m.id, e.end()))
		}
	}
	allowance := 2*len(overlay) + mapBatch
	for _, e := range overlay {
		var displaced []extent
		if e.offset < mapSize {
			var err error
			if displaced, err = scanMap(tx, m.id, e.offset, e.end(), allowance); err != nil {
				return m, err
			}
		}
		if allowance -= len(displaced); allowance == 0 || tx.Size() > maxSpliceBytes {
			return m, errCopyMap
		}
		for _, old := range displaced {
			change(old, -1)
			if old.offset < e.offset {
				change(old.clip(0, e.offset), 1)
			}
			if old.end() > e.end() {
				change(old.clip(e.end(), MaxSize), 1)
			}
		}
		if !e.isHole() {
			change(e, 1)
		}
	}
	m.revision++
	return m, s.adjust(tx, refs)
}
