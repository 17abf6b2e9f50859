package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/pool"
)

// Format makes an empty pool of the drives, with its journal ready for the
// first record. It writes to none of them unless all are fit.
func Format(ctx context.Context, drives Drives, options pool.FormatOptions) (id pool.UUID, err error) {
	class, members := cmp.Or(drives.JournalClass, pool.StandardClass), 0
	var paths []string
	for _, d := range options.Drives {
		if paths = append(paths, d.Path); cmp.Or(d.Class, pool.StandardClass) == class {
			members++
		}
	}
	if members <= options.Parity {
		return id, fmt.Errorf("%w: parity %d needs %d in the class %q, which has %d", pool.ErrTooFewDrives, options.Parity, options.Parity+1, class, members)
	}

	e := newEngine()
	defer func() { err = errors.Join(err, e.Close()) }()
	if drives.Queue, err = e.openQueue(drives, nil); err != nil {
		return id, err
	}
	if err := pool.Format(drives.Queue, options); err != nil {
		return id, err
	}
	if err := e.openJournal(ctx, Config{Drives: drives, Paths: paths}); err != nil {
		return id, err
	}
	return e.Pool.ID(), e.Pool.Writable()
}

// Upgrade raises the pool to the newest format, and returns the version that it had. It is
// safe while clients are served, and may be repeated after a crash.
func (e *Engine) Upgrade() (from int, err error) {
	return e.Pool.Version(), explain(e.Pool.Upgrade())
}
