package objects

import (
	"bytes"
	"context"
	"encoding/binary"
	"time"

	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/appliance/table"
)

// What a row of the table of dead uploads names. The values are part of the format.
const (
	deadBucket byte = 0 // a deleted bucket, whose uploads are to end
	deadUpload byte = 1 // an upload that has ended, whose parts are to be dropped
)

const (
	sweepBatch = 64          // rows in one transaction
	sweepRetry = time.Minute // after a failure
)

func (s *Service) wakeSweeper() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Run sweeps whenever an upload has ended, until ctx does.
func (s *Service) Run(ctx context.Context) {
	for {
		var retry <-chan time.Time
		if err := s.Sweep(ctx); err != nil && ctx.Err() == nil {
			if fault.CodeOf(err) != fault.ReadOnly {
				s.log.Warn("the parts of ended uploads were not all freed", "error", err)
			}
			retry = time.After(sweepRetry)
		}
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-retry:
		}
	}
}

// Sweep drops the parts of every upload that has ended. One that fails doesn't
// stop the others; its error is returned at the end.
func (s *Service) Sweep(ctx context.Context) (failed error) {
	for next := uint64(0); ctx.Err() == nil; {
		var id uint64
		var kind byte
		err := s.store.Peek(func(tx *store.Tx) error {
			cursor := tx.Scan(table.DeadUploads.Key(next), table.End(table.DeadUploads.Key()))
			defer cursor.Close()
			if cursor.Next() {
				id, kind = binary.BigEndian.Uint64(cursor.Key()[1:]), cursor.Value()[0]
			}
			return cursor.Err()
		})
		if err != nil {
			return err
		}
		if id == 0 {
			return failed
		}
		// A bucket is older than its uploads, so the rows that it adds lie ahead.
		if err := s.sweepRows(ctx, id, kind); err != nil {
			failed = err
		}
		next = id + 1
	}
	return ctx.Err()
}

// sweepRows removes all that a dead bucket or upload has, and then its mark.
func (s *Service) sweepRows(ctx context.Context, id uint64, kind byte) error {
	rows, end := table.Parts, s.dropPart
	if kind == deadBucket {
		rows, end = table.Uploads, endOrphan
	}
	for from := rows.Key(id); from != nil && ctx.Err() == nil; {
		var next []byte
		err := s.store.Apply(func(tx *store.Tx) error {
			tx.Freeing()
			batch, err := readRows(tx, from, rows.Key(id+1))
			for i := 0; i < len(batch) && err == nil; i++ {
				tx.Delete(batch[i].key)
				err = end(tx, batch[i])
			}
			if next = nil; len(batch) == sweepBatch {
				next = batch[sweepBatch-1].key
			} else {
				tx.Delete(table.DeadUploads.Key(id))
			}
			return err
		})
		if err != nil {
			return err
		}
		from = next
	}
	return ctx.Err()
}

type row struct{ key, value []byte }

func readRows(tx *store.Tx, from, to []byte) (rows []row, _ error) {
	cursor := tx.Scan(from, to)
	defer cursor.Close()
	for len(rows) < sweepBatch && cursor.Next() {
		rows = append(rows, row{bytes.Clone(cursor.Key()), bytes.Clone(cursor.Value())})
	}
	return rows, cursor.Err()
}

func endOrphan(tx *store.Tx, upload row) error {
	tx.Put(append(table.DeadUploads.Key(), upload.key[len(upload.key)-8:]...), []byte{deadUpload})
	return nil
}

func isPartBytes(key []byte) bool { return binary.BigEndian.Uint16(key[len(key)-2:]) == 0 }

func (s *Service) dropPart(tx *store.Tx, part row) error {
	if isPartBytes(part.key) {
		return nil
	}
	p, err := record.DecodePart(part.value)
	if err != nil {
		return damaged("a part", err)
	}
	return s.content.Drop(tx, p.Content)
}

// EachPart calls visit with every stored part, of ended uploads too. A part's
// content is valid during the call.
func EachPart(tx *store.Tx, visit func(upload record.ID, p *record.Part, damage error) error) error {
	cursor := tx.Scan(table.Parts.Key(), table.End(table.Parts.Key()))
	defer cursor.Close()
	for cursor.Next() {
		if isPartBytes(cursor.Key()) {
			continue
		}
		p, err := record.DecodePart(cursor.Value())
		if err := visit(record.ID(binary.BigEndian.Uint64(cursor.Key()[1:])), p, damaged("a part", err)); err != nil {
			return err
		}
	}
	return cursor.Err()
}
