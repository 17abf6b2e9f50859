package chunks

import (
	"bytes"
	"errors"
	"fmt"
	"maps"

	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// survey is the free map and the totals as the chunks' records imply them.
type survey struct {
	pool    *pool.Pool
	regions map[region][]byte
	used    map[pool.DriveID]int64
	totals  Totals
	report  fsck.Report
	partial bool // some chunk's space is not in regions
}

// Survey verifies that no block is owned twice, by chunks or by the journal's
// stripes, and that the free map and the totals agree with the chunks' records.
// It reads no shard.
func (s *Store) Survey(tx *store.Tx, report fsck.Report, journal ...stripe.Stripe) error {
	_, err := s.survey(tx, report, journal)
	return err
}

// CheckIdle is Survey for a pool in which nothing is being written, read or freed. It also
// verifies that the allocator counts exactly that space as used. The error joins the problems.
func (s *Store) CheckIdle(tx *store.Tx, journal ...stripe.Stripe) error {
	var problems fsck.List
	v, err := s.survey(tx, problems.Add, journal)
	if err != nil {
		return err
	}
	for _, u := range s.stripes.Space().Usage() {
		if u.Used != v.used[u.ID] {
			v.report.Problem("drive %d: the allocator counts %d bytes as used, and the records own %d", u.ID, u.Used, v.used[u.ID])
		}
	}
	return problems.Err()
}

// claimSurveyed loads the free map from the chunks' records, if they can all be used, whatever the regions' records say.
func (s *Store) claimSurveyed(tx *store.Tx) error {
	v, err := s.survey(tx, func(error) {}, nil)
	if err != nil {
		return err
	}
	if v.partial {
		return s.claimRegions(tx)
	}
	for r, record := range v.regions {
		if err := s.claimRegion(r, record); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) survey(tx *store.Tx, report fsck.Report, journal []stripe.Stripe) (*survey, error) {
	v := &survey{pool: s.pool, report: report, regions: make(map[region][]byte), used: make(map[pool.DriveID]int64)}
	err := scanRecords(tx, 0, func(id ID, record []byte) (bool, error) {
		c, _, err := decodeRecord(id, record)
		if err != nil {
			v.partial = true
			report(err)
			return true, nil
		}
		v.totals.Plain += int64(c.plain)
		v.totals.Stored += int64(c.stripe.Size)
		if space.NamesOneSite(c.shape.Class) {
			v.totals.InOneSite += int64(c.stripe.Size)
		}
		if err := v.add(c.stripe); err != nil {
			v.partial = true
			v.report.Problem("chunk %d: %w", id, err)
		}
		return true, nil
	})
	if err == nil {
		err = v.compareRegions(tx)
	}
	if err != nil {
		return nil, err
	}
	for _, st := range journal {
		if err := v.add(st); err != nil {
			v.report.Problem("a stripe of the journal: %w", err)
		}
	}
	totals, err := s.Totals(tx)
	if totals != v.totals {
		report.Fixable(fsck.Space, func(tx *store.Tx) error {
			tx.Add(plainKey(), v.totals.Plain-totals.Plain)
			tx.Add(storedKey(), v.totals.Stored-totals.Stored)
			if v.totals.InOneSite != totals.InOneSite {
				tx.Add(oneSiteKey(), v.totals.InOneSite-totals.InOneSite)
			}
			return nil
		}, "the totals are %+v, and the chunks add up to %+v", totals, v.totals)
	}
	return v, err
}

func (v *survey) add(st stripe.Stripe) (problems error) {
	for _, shard := range st.Shards {
		if st.On(func(d pool.DriveID) bool { return d == shard.Drive }).Count() > 1 {
			problems = errors.Join(problems, fmt.Errorf("drive %d has two of its shards", shard.Drive))
		}
		for _, e := range shard.Extents {
			if err := v.mark(shard.Drive, e); err != nil {
				problems = errors.Join(problems, fmt.Errorf("drive %d: %w", shard.Drive, err))
			}
		}
	}
	return problems
}

func (v *survey) mark(id pool.DriveID, e space.Extent) error {
	r := region{id, e.Region()}
	record, err := space.Mark(v.regions[r], e)
	if err != nil {
		return fmt.Errorf("%v are owned twice", e)
	}
	v.regions[r] = record
	v.used[id] += e.Length
	switch d := v.pool.Drive(id); {
	case d == nil:
		return errors.New("it has left the pool")
	case e.Offset < d.Data().Start || e.Offset+e.Length > d.Data().End:
		return fmt.Errorf("%v lie outside the data area", e)
	}
	return nil
}

func (v *survey) compareRegions(tx *store.Tx) error {
	unseen := maps.Clone(v.regions)
	err := eachRegion(tx, func(r region, record []byte) error {
		if delete(unseen, r); !bytes.Equal(record, v.regions[r]) {
			v.differs(r)
		}
		return nil
	})
	for r := range unseen {
		v.differs(r)
	}
	return err
}

func (v *survey) differs(r region) {
	const format = "drive %d: the free map of region %d differs from what the chunks own there"
	if v.partial { // the space of a chunk that was not surveyed must stay taken
		v.report.Problem(format, r.drive, r.index)
		return
	}
	record := bytes.Clone(v.regions[r])
	v.report.Fixable(fsck.Space, func(tx *store.Tx) error {
		if tx.Delete(r.key()); len(record) > 0 {
			tx.Put(r.key(), record)
		}
		return nil
	}, format, r.drive, r.index)
}
