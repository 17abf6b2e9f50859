package repair

import (
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// stateKey is the byte that follows the table's. The values are part of the format, and 18 is the package chunks' own.
type stateKey byte

const (
	keyRebalance stateKey = 1 // present while a rebalance is wanted
	keyScrubbed  stateKey = 2 // the last report
	keyScrubbing stateKey = 3 // the scrub under way
	keySince     stateKey = 4 // when the schedule began
	keyRespread  stateKey = 5 // the place of the respread, from format 2 on
)

func (k stateKey) key() []byte { return append(table.Repairs.Key(), byte(k)) }

// save keeps a value, or deletes it if it is nil. A pool that can't be written
// still runs its jobs; it only forgets them at a restart.
func (s *Service) save(k stateKey, value []byte) {
	if s.journal.Writable() != nil {
		return
	}
	err := s.store.Update(func(tx *store.Tx) error {
		tx.Freeing()
		if value == nil {
			tx.Delete(k.key())
		} else {
			tx.Put(k.key(), value)
		}
		return nil
	})
	if err != nil {
		s.log.Warn("the state of a job can't be saved", "error", err)
	}
}

func (s *Service) loadState(tx *store.Tx) error {
	state := &s.scrubbing
	return errors.Join(
		load(tx, keyRebalance, func(*wire.Reader) { s.tending.rebalances = 1 }),
		load(tx, keyRespread, func(r *wire.Reader) { s.spreading.saved = readPlace(r) }),
		load(tx, keySince, func(r *wire.Reader) { state.since = readTime(r) }),
		load(tx, keyScrubbed, func(r *wire.Reader) { state.last = new(readReport(r)) }),
		load(tx, keyScrubbing, func(r *wire.Reader) { state.saved = &progress{readReport(r), chunks.ID(r.Uint())} }),
	)
}

func load(tx *store.Tx, k stateKey, read func(*wire.Reader)) error {
	value, err := tx.Get(k.key())
	if value == nil {
		return err
	}
	r := wire.NewReader(value)
	if read(&r); r.End() != nil {
		return fmt.Errorf("record %d of the repairs: %w", k, r.Err())
	}
	return nil
}

func appendTime(b []byte, t time.Time) []byte { return wire.AppendInt(b, t.UnixMilli()) }

func readTime(r *wire.Reader) time.Time { return time.UnixMilli(r.Int()) }

func (p progress) encode() []byte { return wire.AppendUint(p.appendTo(nil), uint64(p.through)) }

func (r Report) appendTo(b []byte) []byte {
	b = appendTime(b, r.Finished)
	for _, n := range []int64{r.Bytes, r.Repaired, r.Unrepaired, r.Lost} {
		b = wire.AppendInt(b, n)
	}
	b = wire.AppendUint(wire.AppendBytes(b, r.Problem), uint64(len(r.LostIDs)))
	for _, id := range r.LostIDs {
		b = wire.AppendUint(b, uint64(id))
	}
	return b
}

func readReport(r *wire.Reader) Report {
	report := Report{Finished: readTime(r), Bytes: r.Int(), Repaired: r.Int(), Unrepaired: r.Int(), Lost: r.Int(), Problem: r.Text()}
	for range r.Count() {
		report.LostIDs = append(report.LostIDs, chunks.ID(r.Uint()))
	}
	return report
}
