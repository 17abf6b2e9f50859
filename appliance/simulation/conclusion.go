package simulation

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// conclude shows that a healed pool has all its redundancy, and that an emptied one has all its space.
func (w *world) conclude(ctx context.Context) error {
	w.trace.note("conclusion", "")
	if err := w.session(ctx, w.heal); err != nil {
		return err
	}
	w.machine.Crash()
	if w.random.IntN(3) == 0 {
		if err := w.convert(ctx); err != nil {
			return fmt.Errorf("conversion: %w", err)
		}
	}
	paths := w.machine.Paths()
	for _, i := range w.random.Perm(len(paths))[:w.parity] {
		w.trace.note("drive pulled", "%s", paths[i])
		w.machine.Remove(paths[i])
	}
	if err := os.RemoveAll(w.stateDir()); err != nil {
		return err
	}
	return w.session(ctx, w.empty)
}

// session starts the core, compares it with the models, does some work and stops.
func (w *world) session(ctx context.Context, work func(context.Context, *node) error) error {
	n, err := w.start(ctx)
	if err != nil {
		return err
	}
	if err = w.compare(ctx, n); err == nil {
		err = work(ctx, n)
	}
	return errors.Join(err, n.stop())
}

func (w *world) empty(ctx context.Context, n *node) error {
	if err := w.checkMirror(ctx, n); err != nil {
		return err
	}
	if !w.tight { // a scan of a full pool has no room for its notes
		if err := w.expire(ctx, n); err != nil {
			return err
		}
	}
	if err := w.unlockAll(n); err != nil {
		return err
	}
	w.trace.note("empty", "")
	for _, bucket := range buckets() {
		page, err := n.Objects.ListVersions(call(bucket, ""), objects.Listing{Max: objects.MaxPage})
		if err != nil {
			return err
		}
		var removals []objects.Removal
		for _, each := range page.Items {
			removals = append(removals, objects.Removal{Key: each.Key, Version: each.ID()})
		}
		if err := errors.Join(n.removeAll(bucket, removals), n.Objects.DeleteBucket(call(bucket, ""))); err != nil {
			return fmt.Errorf("empty the bucket %s: %w", bucket, err)
		}
	}
	// A leak stays, while a rebuild that is under way holds space only for a moment.
	var err error
	for pause := time.Millisecond; pause < 10*time.Second; pause *= 2 {
		if err = errors.Join(n.checkEmpty(ctx), w.cloud.checkEmpty(ctx, n)); err == nil {
			break
		}
		time.Sleep(pause)
	}
	return err
}

func (n *node) checkEmpty(ctx context.Context) error {
	if err := errors.Join(n.Objects.Sweep(ctx), n.Content.Reap(ctx), n.Store.Sync(), n.Check(ctx)); err != nil {
		return err
	}
	return n.Store.View(func(tx *store.Tx) error {
		if totals, err := n.Chunks.Totals(tx); err != nil || totals != (chunks.Totals{}) {
			return errors.Join(fmt.Errorf("an empty pool holds chunks of %+v bytes", totals), err)
		}
		if held := n.Buffers.Stats().InUse; held != 0 {
			return fmt.Errorf("%d bytes of buffers are still in use", held)
		}
		return n.Chunks.CheckIdle(tx, n.Journal.Stripes()...)
	})
}
