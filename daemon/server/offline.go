package server

import (
	"context"
	"errors"
	"log/slog"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/pool"
)

// Inspect reads what a drive holds, without claiming it.
func Inspect(path string) (pool.Contents, error) { return observe(path, pool.Inspect) }

// Identify reads a drive's labels, without claiming it.
func Identify(path string) (pool.Identity, error) { return observe(path, pool.Identify) }

func observe[T any](path string, look func(device.Queue, string) (T, error)) (found T, err error) {
	queue, err := host.NewQueue(host.Options{Mode: host.Sync, Observe: true})
	if err != nil {
		return found, err
	}
	found, err = look(queue, path)
	return found, errors.Join(err, queue.Close())
}

// Stopped is an appliance that no daemon is serving, and none can until Close.
type Stopped struct {
	config   *config.Config
	log      *slog.Logger
	progress func(string)
	// Close lets a daemon start.
	Close func() error
}

// Hold fails if a daemon is running.
func Hold(c *config.Config, log *slog.Logger, progress func(string)) (*Stopped, error) {
	folder, err := lock(c)
	if err != nil {
		return nil, err
	}
	return &Stopped{c, log, progress, folder.Close}, nil
}

// Formatted describes a new pool.
type Formatted struct {
	PoolID      string
	UsableBytes int64
	KeyAdvice   string // if a master key was created
}

// Format makes a pool of the drives, and the master key if one is configured and missing.
func (s *Stopped) Format(ctx context.Context, drives []config.Drive, force bool) (made Formatted, err error) {
	options := pool.FormatOptions{Parity: s.config.Pool.Parity, Intake: pool.Intake{ImageSize: int64(s.config.Pool.ImageSize), Force: force}}
	for _, drive := range drives {
		options.Drives = append(options.Drives, pool.NewDrive(drive))
	}
	if made.KeyAdvice, err = ensureMasterKey(s.config); err != nil {
		return made, err
	}
	if err := appliance.Format(ctx, driveAccess(s.config), options); err != nil {
		return made, err
	}
	err = s.with(func(storage appliance.Storage) error {
		id, usable, err := appliance.Describe(ctx, storage)
		made.PoolID, made.UsableBytes = id.String(), usable
		return err
	})
	return made, err
}

// Check verifies the pool's metadata. With repair it first fixes what it can, and without it writes to no drive.
func (s *Stopped) Check(ctx context.Context, repair bool) (found appliance.Findings, err error) {
	err = s.with(func(storage appliance.Storage) (err error) {
		s.progress("checking")
		found, err = appliance.Check(ctx, storage, repair)
		return err
	})
	return found, err
}

// Upgrade raises the pool to the newest format, and returns the version that it had.
func (s *Stopped) Upgrade(ctx context.Context) (from int, err error) {
	err = s.with(func(storage appliance.Storage) (err error) {
		from, err = appliance.Upgrade(ctx, storage)
		return err
	})
	return from, err
}

// with runs work that opens the pool.
func (s *Stopped) with(work func(appliance.Storage) error) error {
	if s.config.Grid != nil {
		return errors.New("this machine has only its own part of a grid's drives, so the command can't open the pool here")
	}
	return s.withOwnDrives(work)
}

// withOwnDrives is with, for a pool that lies on this machine alone, whatever the configuration says.
func (s *Stopped) withOwnDrives(work func(appliance.Storage) error) error {
	storage, err := storageOf(s.config, s.log, s.progress)
	if err != nil {
		return err
	}
	restoreOwner := keepOwner(appliance.IndexDir(storage.StateDir))
	return errors.Join(explainOpening(work(storage), s.config, false), restoreOwner())
}
