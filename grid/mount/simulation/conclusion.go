package simulation

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// conclude unmounts, judges the shared files, and shows that an emptied pool holds nothing.
func (w *world) conclude() {
	if w.ctx.Err() != nil {
		return
	}
	w.trace.note("conclusion", "")
	w.finish("the programs have ended", w.fleet.Stop)
	h := w.head.Load()
	w.await("the mounts have left nothing", func() error { return CheckUnmounted(h.engine) })
	w.fleet.Judge()
	w.fleet.insist("the buckets are deleted", deleteBuckets)
	w.await("the pool is empty", func() error { return checkEmpty(h.engine) })
	if w.stopHead(); w.ctx.Err() == nil {
		found, err := appliance.Check(w.ctx, w.storage(), false)
		w.fail(errors.Join(err, found.Problems))
	}
}

// CheckUnmounted fails while the store has a session, a receipt, a trace or a draft.
func CheckUnmounted(e *engine.Engine) error {
	return e.Store.View(func(tx *store.Tx) (err error) {
		for _, t := range [...]table.Table{table.Sessions, table.Receipts, table.Traces, table.Drafts} {
			cursor := tx.Scan(t.Key(), table.End(t.Key()))
			if cursor.Next() {
				err = errors.Join(err, fmt.Errorf("%w: the record %x, with %.200q", errLeftOver, cursor.Key(), cursor.Value()))
			}
			err = errors.Join(err, cursor.Err())
			cursor.Close()
		}
		return err
	})
}

func deleteBuckets(_ context.Context, s3 *objects.Service) error {
	all, err := s3.ListBuckets(coretest.Root{})
	for _, b := range all {
		err = errors.Join(err, deleteBucket(s3, object(b.Name)))
	}
	return err
}

func deleteBucket(s3 *objects.Service, bucket objects.Call) error {
	for {
		page, err := s3.ListVersions(bucket, objects.Listing{Max: objects.MaxPage})
		if err != nil {
			return err
		}
		if len(page.Items) == 0 {
			return s3.DeleteBucket(bucket)
		}
		var removals []objects.Removal
		for _, each := range page.Items {
			removals = append(removals, objects.Removal{Key: each.Key, Version: each.ID()})
		}
		_, err = s3.DeleteMany(bucket, removals, false)
		for _, each := range removals {
			err = errors.Join(err, each.Err)
		}
		if err != nil {
			return err
		}
	}
}

// checkEmpty also finds a handle that was never closed, by the chunks and the buffers that it holds.
func checkEmpty(e *engine.Engine) error {
	return e.Store.View(func(tx *store.Tx) error {
		if totals, err := e.Chunks.Totals(tx); err != nil || totals != (chunks.Totals{}) {
			return errors.Join(fmt.Errorf("%w: chunks of %+v bytes", errLeftOver, totals), err)
		}
		if held := e.Buffers.Stats().InUse; held != 0 {
			return fmt.Errorf("%w: %d bytes of buffers", errLeftOver, held)
		}
		return e.Chunks.CheckIdle(tx, e.Journal.Stripes()...)
	})
}
