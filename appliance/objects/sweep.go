package objects

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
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
		err := s.store.ViewNoWait(func(tx *store.Tx) error {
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

// sweepRows removes all that a dead bucket or upload has, and then its mark. A
// row that fails stays for a check to name, and the mark stays with it.
func (s *Service) sweepRows(ctx context.Context, id uint64, kind byte) (failed error) {
	rows, end := table.Parts, s.dropPart
	if kind == deadBucket {
		rows, end = table.Uploads, endOrphan
	}
	for from, limit := rows.Key(id), sweepBatch; ctx.Err() == nil; {
		var batch []row
		err := s.store.UpdateNoWait(func(tx *store.Tx) (err error) {
			tx.Freeing()
			batch, err = readRows(tx, from, rows.Key(id+1), limit)
			for i := 0; i < len(batch) && err == nil; i++ {
				tx.Delete(batch[i].key)
				err = end(tx, batch[i])
			}
			if len(batch) < limit && failed == nil {
				tx.Delete(table.DeadUploads.Key(id))
			}
			return err
		})
		switch {
		case err == nil && len(batch) < limit:
			return failed
		case err == nil:
		case len(batch) == 0 || fault.CodeOf(err) == fault.ReadOnly:
			return err
		case limit > 1:
			limit = 1 // until the row at fault is found
			continue
		default:
			failed, limit = err, sweepBatch
		}
		from = append(bytes.Clone(batch[len(batch)-1].key), 0)
	}
	return ctx.Err()
}

type row struct{ key, value []byte }

func readRows(tx *store.Tx, from, to []byte, limit int) (rows []row, _ error) {
	cursor := tx.Scan(from, to)
	defer cursor.Close()
	for len(rows) < limit && cursor.Next() {
		rows = append(rows, row{bytes.Clone(cursor.Key()), bytes.Clone(cursor.Value())})
	}
	return rows, cursor.Err()
}

func endOrphan(tx *store.Tx, upload row) error {
	tx.Put(append(table.DeadUploads.Key(), upload.key[len(upload.key)-8:]...), []byte{deadUpload})
	return nil
}

func isPartBytes(key []byte) bool { return binary.BigEndian.Uint16(key[len(key)-2:]) == 0 }

// decodePartRow names a damaged part by its key.
func decodePartRow(key, value []byte) (*record.Part, error) {
	p, err := record.DecodePart(value)
	if err != nil {
		upload, number := record.ID(binary.BigEndian.Uint64(key[1:])), binary.BigEndian.Uint16(key[len(key)-2:])
		return nil, damaged(fmt.Sprintf("part %d of upload %s", number, FormatUploadID(upload)), err)
	}
	return p, nil
}

func (s *Service) dropPart(tx *store.Tx, part row) error {
	if isPartBytes(part.key) {
		return nil
	}
	p, err := decodePartRow(part.key, part.value)
	if err != nil {
		return err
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
		p, err := decodePartRow(cursor.Key(), cursor.Value())
		if err := visit(record.ID(binary.BigEndian.Uint64(cursor.Key()[1:])), p, err); err != nil {
			return err
		}
	}
	return cursor.Err()
}
