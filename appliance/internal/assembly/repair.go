package assembly

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// maxFixes bounds the fixes that one round keeps in memory. The next round finds the others.
const maxFixes = 100_000

// RepairMetadata fixes what Check would find, as far as the records themselves say what is right, and returns
// the problems that it has fixed. It deletes no version. The core must have been opened with Repairing.
//
// It works in rounds: a check, and then the fixes of the earliest stage. Each fix is a transaction
// that leaves the pool no worse, so an interrupted repair can be run again.
func (c *Parts) RepairMetadata(ctx context.Context) (fixed fsck.List, err error) {
	for {
		fixes, err := c.nextFixes(ctx)
		if err != nil {
			return fixed, err
		}
		before := c.Store.Stats().Records
		for _, problem := range fixes {
			err := c.Store.UpdateNoWait(func(tx *store.Tx) error {
				tx.Freeing()
				return problem.Fix(tx)
			})
			if err := errors.Join(err, ctx.Err()); err != nil {
				return fixed, fmt.Errorf("could not fix that %w: %w", problem, err)
			}
			fixed.Add(problem)
		}
		if err := c.Store.Sync(); err != nil || c.Store.Stats().Records == before {
			return fixed, err
		}
	}
}

// nextFixes returns the fixes of the earliest stage that has any.
func (c *Parts) nextFixes(ctx context.Context) (fixes []fsck.Fixable, err error) {
	offer := func(problem error) {
		next, ok := errors.AsType[fsck.Fixable](problem)
		switch {
		case !ok:
		case len(fixes) == 0 || next.Stage < fixes[0].Stage:
			fixes = append(fixes[:0], next)
		case next.Stage == fixes[0].Stage && len(fixes) < maxFixes:
			fixes = append(fixes, next)
		}
	}
	sound := true
	err = c.Store.View(func(tx *store.Tx) error {
		if err := c.Chunks.Survey(tx, offer, c.Journal.Stripes()...); err != nil || len(fixes) > 0 {
			return err
		}
		_, err := c.checkRecords(ctx, tx, func(problem error) {
			sound = sound && (problem == nil || isRelease(problem))
			offer(problem)
		}, offer)
		return err
	})
	if !sound && len(fixes) > 0 && fixes[0].Stage == fsck.Release {
		return nil, err
	}
	return fixes, err
}

func isRelease(problem error) bool {
	fixable, ok := errors.AsType[fsck.Fixable](problem)
	return ok && fixable.Stage == fsck.Release
}
