package server

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/setup"
)

func (s *Stopped) machine(drives []config.Drive, force bool, version string) setup.Machine {
	c := s.config
	m := setup.Machine{
		Name: c.Grid.Node, Address: string(c.Grid.Listen), Site: c.Grid.Site, Version: version, Folder: c.GridFolder(), KeyFile: string(c.Encryption.KeyFile),
		Access: driveAccess(c), Intake: pool.Intake{ImageSize: int64(c.Pool.ImageSize), Force: force}, Log: s.log,
	}
	for _, drive := range drives {
		m.Drives = append(m.Drives, pool.NewDrive(drive))
	}
	return m
}

// Founded describes a new grid.
type Founded struct {
	GridID    string
	KeyAdvice string // if a master key was created
}

// FoundGrid makes a grid of this machine, and the master key if that is missing.
func (s *Stopped) FoundGrid(ctx context.Context, drives []config.Drive, force bool, version string) (made Founded, err error) {
	founding, err := s.prepareFounding(&made)
	if err != nil {
		return made, err
	}
	id, err := setup.Found(ctx, s.machine(drives, force, version), founding)
	if err != nil {
		return made, err
	}
	made.GridID = id.Grid
	return made, nil
}

// prepareFounding makes the grid's folder, and the master key if that is missing.
func (s *Stopped) prepareFounding(made *Founded) (f setup.Founding, err error) {
	c := s.config
	f = setup.Founding{Parity: c.Pool.Parity, Etcd: c.Grid.ExternalEtcd()}
	if f.Config, err = c.Shared(); err != nil {
		return f, err
	}
	if err := os.MkdirAll(string(c.GridFolder()), 0o700); err != nil {
		return f, err
	}
	made.KeyAdvice, err = ensureMasterKey(c)
	return f, err
}

// HoldsSinglePool reports whether any of the drives belongs to a pool that is no grid's.
func HoldsSinglePool(drives []config.Drive) bool {
	return slices.ContainsFunc(drives, func(drive config.Drive) bool {
		label, err := Identify(drive.Path)
		return err == nil && label.Classes != nil && label.Grid == pool.UUID{}
	})
}

// Converted describes a pool that has become a grid's. After a dry run, Founded is zero.
type Converted struct {
	Founded
	appliance.Convertible
}

// ConvertToGrid makes a grid of this machine and its pool. It makes a master key only for a pool that has never had one.
func (s *Stopped) ConvertToGrid(ctx context.Context, dryRun bool, version string) (made Converted, err error) {
	c := s.config
	err = s.withOwnDrives(func(storage appliance.Storage) (err error) {
		at := pool.Location{Node: c.Grid.Node, Site: c.Grid.Site}
		if made.Convertible, err = appliance.CheckConversion(ctx, storage, at, string(c.Encryption.KeyFile)); err != nil {
			return fmt.Errorf("the pool can't become a grid's: %w", err)
		}
		if made.Parity != c.Pool.Parity {
			return fmt.Errorf("pool.parity is %d, and the pool has %d. Set it to that; you can change the parity before the conversion or after it", c.Pool.Parity, made.Parity)
		}
		if dryRun {
			return nil
		}
		founding, err := s.prepareFounding(&made.Founded)
		if err != nil {
			return err
		}
		id, err := setup.Convert(ctx, s.machine(nil, false, version), founding, made.ID, storage)
		if err == nil {
			made.GridID = id.Grid
		}
		return err
	})
	return made, err
}

// JoinGrid makes this machine a node of the grid that made the token.
func (s *Stopped) JoinGrid(ctx context.Context, token string, drives []config.Drive, force bool, version string) (setup.Joined, error) {
	return setup.Join(ctx, s.machine(drives, force, version), token)
}
