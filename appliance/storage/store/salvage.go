package store

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

// salvageDir, inside the index's directory, holds an index that is rebuilt for one salvage.
const salvageDir = "salvage"

// salvage returns the newest metadata that the index or a damaged journal can
// give. The index may be the only copy, so it is never erased, and is written only
// with records that lead all the way to a later state.
func salvage(ctx context.Context, config Config) (*recovery, error) {
	kept, err := openIndex(config)
	if err != nil {
		config.Log.Warn("the metadata index is of no use to the salvage", "reason", err)
		return rebuildAside(ctx, config)
	}
	reached := kept.index.Reached()
	snapshot, last := config.Journal.Bounds()
	if reached >= last {
		return kept, nil
	}
	if kept.at.number >= snapshot && config.Journal.Replay(kept.at.number, func(uint64, []byte) error { return ctx.Err() }) == nil {
		err := kept.replay(ctx, kept.at.number)
		kept.closeAfter(&err)
		return kept, err
	}
	rebuilt, err := rebuildAside(ctx, config)
	if err == nil && rebuilt.at.number > reached {
		_ = kept.index.Close() // nothing was written to it
		return rebuilt, nil
	}
	if err == nil {
		err = rebuilt.index.Close()
	}
	config.Log.Error("the newest changes are lost; serving the metadata index as it is", "record", reached, "of", last, "error", err)
	return kept, nil
}

// rebuildAside rebuilds as far as the journal can be read.
func rebuildAside(ctx context.Context, config Config) (*recovery, error) {
	config.Dir = filepath.Join(config.Dir, salvageDir)
	return rebuild(ctx, config)
}

// closeIndex also removes what a salvage rebuilt.
func closeIndex(ix *index.Index, dir string) error {
	return errors.Join(ix.Close(), os.RemoveAll(filepath.Join(dir, salvageDir)))
}
