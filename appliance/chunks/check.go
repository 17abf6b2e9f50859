package chunks

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// maxProblems bounds a check's report, which one fault can otherwise flood.
const maxProblems = 100

// survey is the free map and the totals as the chunks' records imply them.
type survey struct {
	pool     *pool.Pool
	regions  map[region][]byte
	used     map[pool.DriveID]int64
	totals   Totals
	problems []error
}

func (v *survey) failf(format string, args ...any) {
	if len(v.problems) < maxProblems {
		v.problems = append(v.problems, fmt.Errorf(format, args...))
	}
}

// Check verifies that no block is owned twice, by chunks or by the journal's
// stripes, and that the free map and the totals agree with the chunks' records.
// It reads no shard. The error joins the problems that it finds.
func (s *Store) Check(tx *store.Tx, journal ...stripe.Stripe) error {
	v, err := s.survey(tx, journal)
	if err != nil {
		return err
	}
	return errors.Join(v.problems...)
}

// CheckIdle is Check for a pool in which nothing is being written, read or
// freed. It also verifies that the allocator counts exactly that space as used.
func (s *Store) CheckIdle(tx *store.Tx, journal ...stripe.Stripe) error {
	v, err := s.survey(tx, journal)
	if err != nil {
		return err
	}
	for _, u := range s.stripes.Space().Usage() {
		if u.Used != v.used[u.ID] {
			v.failf("drive %d: the allocator counts %d bytes as used, and the records own %d", u.ID, u.Used, v.used[u.ID])
		}
	}
	return errors.Join(v.problems...)
}

func (s *Store) survey(tx *store.Tx, journal []stripe.Stripe) (*survey, error) {
	v := &survey{pool: s.pool, regions: make(map[region][]byte), used: make(map[pool.DriveID]int64)}
	err := scanRecords(tx, 0, func(id ID, record []byte) (bool, error) {
		c, _, err := decodeRecord(id, record)
		if err != nil {
			v.failf("%w", err)
			return true, nil
		}
		v.totals.Plain += int64(c.plain)
		v.totals.Stored += int64(c.stripe.Size)
		if err := v.add(c.stripe); err != nil {
			v.failf("chunk %d: %w", id, err)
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
			v.failf("a stripe of the journal: %w", err)
		}
	}
	totals, err := s.Totals(tx)
	if totals != v.totals {
		v.failf("the totals are %+v, and the chunks add up to %+v", totals, v.totals)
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
	recorded := 0
	err := eachRegion(tx, func(r region, record []byte) error {
		if v.regions[r] != nil {
			recorded++
		}
		if !bytes.Equal(record, v.regions[r]) {
			v.failf("drive %d: the free map of region %d differs from what the chunks own there", r.drive, r.index)
		}
		return nil
	})
	if missing := len(v.regions) - recorded; missing > 0 {
		v.failf("the free map lacks %d regions in which chunks lie", missing)
	}
	return err
}
