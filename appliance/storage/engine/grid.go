package engine

import (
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
