package engine

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/disk/pool"
)

// FormatGrid is [pool.FormatGrid] on this machine's drives.
func FormatGrid(drives Drives, grid pool.UUID, at pool.Location, options pool.FormatOptions) (root []byte, epoch uint64, err error) {
	e := newEngine()
	defer func() { err = errors.Join(err, e.Close()) }()
	queue, err := e.openQueue(drives, nil)
	if err != nil {
		return nil, 0, err
	}
	return pool.FormatGrid(queue, grid, at, options)
}

// Brand is [pool.Brand] on this machine's drives.
func Brand(drives Drives, description pool.Description, options pool.BrandOptions) (branded []string, err error) {
	e := newEngine()
	defer func() { err = errors.Join(err, e.Close()) }()
	queue, err := e.openQueue(drives, nil)
	if err != nil {
		return nil, err
	}
	return pool.Brand(queue, description, options)
}

// Welcome takes in the drives of a node that has been connected. See [pool.Pool.Welcome].
func (e *Engine) Welcome(paths ...string) (pool.Arrivals, error) { return e.Repair.Welcome(paths...) }

// NodeDown takes all of a node's drives down together. They stay away until the next Welcome.
func (e *Engine) NodeDown(node string, cause error) { e.Pool.NodeDown(node, cause) }

// Convert marks a single machine's stopped pool, which from then on only a grid's head can serve, and returns
// the root that the caller must store for it. Until a head has opened the pool, it may be repeated with any grid's id.
func Convert(ctx context.Context, config Config, grid pool.UUID, at pool.Location) (root []byte, epoch uint64, err error) {
	e := newEngine()
	config.Converting = true
	// Opening the journal recovers it, so that all which a crash has left is durable, as it always is in a grid.
	if err = e.openJournal(ctx, config); err == nil {
		err = e.Pool.CheckConversion(at)
	}
	if err == nil {
		err = e.Pool.BeginConversion()
	}
	if err := errors.Join(err, e.Close()); err != nil {
		return nil, 0, err
	}
	return e.Pool.FirstRoot(grid, at)
}
