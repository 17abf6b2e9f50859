package server

import (
	"context"
	"os"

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
	c := s.config
	shared, err := c.Shared()
	if err != nil {
		return made, err
	}
	if err := os.MkdirAll(string(c.GridFolder()), 0o700); err != nil {
		return made, err
	}
	if made.KeyAdvice, err = ensureMasterKey(c); err != nil {
		return made, err
	}
	id, err := setup.Found(ctx, s.machine(drives, force, version), setup.Founding{Parity: c.Pool.Parity, Etcd: c.Grid.ExternalEtcd(), Config: shared})
	if err != nil {
		return made, err
	}
	made.GridID = id.Grid
	return made, nil
}

// JoinGrid makes this machine a node of the grid that made the token.
func (s *Stopped) JoinGrid(ctx context.Context, token string, drives []config.Drive, force bool, version string) (setup.Joined, error) {
	return setup.Join(ctx, s.machine(drives, force, version), token)
}
