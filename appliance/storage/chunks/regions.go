package chunks

import (
	"encoding/binary"
	"fmt"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// region names one region of one drive.
type region struct {
	drive pool.DriveID
	index int64
}

func (r region) key() []byte { return table.Regions.Key(uint64(r.drive), uint64(r.index)) }

// eachRegion visits every region's record.
func eachRegion(tx *store.Tx, visit func(region, []byte) error) error {
	prefix := table.Regions.Key()
	return eachRegionIn(tx, prefix, table.End(prefix), visit)
}

// eachRegionIn visits the records from one key up to another.
func eachRegionIn(tx *store.Tx, from, to []byte, visit func(region, []byte) error) error {
	cursor := tx.Scan(from, to)
	defer cursor.Close()
	for cursor.Next() {
		key := cursor.Key()
		if len(key) != 17 {
			return wire.ErrMalformed
		}
		r := region{pool.DriveID(binary.BigEndian.Uint64(key[1:])), int64(binary.BigEndian.Uint64(key[9:]))}
		if err := visit(r, cursor.Value()); err != nil {
			return err
		}
	}
	return cursor.Err()
}

func (s *Store) claimRegions(tx *store.Tx) error { return eachRegion(tx, s.claimRegion) }

func (s *Store) claimRegion(r region, record []byte) error {
	extents, err := space.Marked(r.index, record)
	if err != nil {
		return err
	}
	return s.space.Claim(space.Place{Drive: r.drive, Extents: extents})
}

// occupy records that the shards in set, written but not flushed, are in use.
// It refuses if drives that failed since they were written may have dropped too many.
func (s *Store) occupy(tx *store.Tx, st stripe.Stripe, set stripe.Set, written moment) error {
	if failed := (set & st.On(written.FailedSince)).Count(); failed > st.Parity() {
		return s.explain(fault.Newf(fault.Unavailable, "%d drives failed before the data was safe on them: write it again", failed))
	}
	for i, shard := range st.Shards {
		if set.Has(i) {
			tx.Needs(uint32(shard.Drive))
		}
	}
	return editRegions(tx, st, set, space.Mark)
}

// vacate records that the shards in set are no longer in use, and frees them when that is durable.
func (s *Store) vacate(tx *store.Tx, st stripe.Stripe, set stripe.Set) error {
	tx.OnDurable(func() { s.stripes.Free(st, set) })
	return editRegions(tx, st, set, space.Unmark)
}

func editRegions(tx *store.Tx, st stripe.Stripe, set stripe.Set, edit func([]byte, space.Extent) ([]byte, error)) error {
	for i, shard := range st.Shards {
		if !set.Has(i) {
			continue
		}
		for _, e := range shard.Extents {
			key := region{shard.Drive, e.Region()}.key()
			record, err := tx.Get(key)
			if err == nil {
				record, err = edit(record, e)
			}
			switch {
			case err != nil:
				return fmt.Errorf("drive %d: %w", shard.Drive, err)
			case len(record) == 0:
				tx.Delete(key)
			default:
				tx.Put(key, record)
			}
		}
	}
	return nil
}

// Totals sums up the committed chunks, in bytes.
type Totals struct {
	Plain  int64 // before compression
	Stored int64 // after it, without parity
	// InOneSite is the part of Stored whose placement names a single site.
	InOneSite int64
}

// The totals are counters under the id that no chunk has.
func plainKey() []byte   { return append(recordKey(0), 'p') }
func storedKey() []byte  { return append(recordKey(0), 's') }
func oneSiteKey() []byte { return append(recordKey(0), 'o') }

// count adds c to the totals, or takes it out if sign is -1.
func count(tx *store.Tx, c *Chunk, sign int64) {
	tx.Add(plainKey(), sign*int64(c.plain))
	tx.Add(storedKey(), sign*int64(c.stripe.Size))
	if space.NamesOneSite(c.shape.Class) {
		tx.Add(oneSiteKey(), sign*int64(c.stripe.Size))
	}
}

// Totals returns the sums as tx sees them.
func (s *Store) Totals(tx *store.Tx) (t Totals, err error) {
	if t.Plain, err = tx.Counter(plainKey()); err == nil {
		t.Stored, err = tx.Counter(storedKey())
	}
	if err == nil {
		t.InOneSite, err = tx.Counter(oneSiteKey())
	}
	return t, err
}
