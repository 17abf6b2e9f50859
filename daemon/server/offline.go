package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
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
	if s.config.Encryption.KeyFile != "" {
		if advice, err := CreateMasterKey(s.config); err == nil {
			made.KeyAdvice = advice
		} else if !errors.Is(err, fs.ErrExist) {
			return made, fmt.Errorf("encryption.key_file: %w", err)
		}
	}
	if _, err := engine.Format(ctx, engine.Drives{IO: host.Mode(s.config.Pool.IO), JournalClass: s.config.Pool.JournalClass}, options); err != nil {
		return made, err
	}
	err = s.with(ctx, readOnly, func(core *appliance.Core) error {
		made.PoolID, made.UsableBytes = core.Pool.ID().String(), core.Status().Usable
		return nil
	})
	return made, err
}

// Check returns what is wrong with the pool's metadata, or an error if it can't be opened. It writes to no drive.
func (s *Stopped) Check(ctx context.Context) (problems, err error) {
	err = s.with(ctx, readOnly, func(core *appliance.Core) error {
		s.progress("checking")
		problems = core.Check(ctx)
		return ctx.Err()
	})
	return problems, err
}

// Repair fixes what it can of what Check finds. It returns what it has fixed, and what is still wrong.
func (s *Stopped) Repair(ctx context.Context) (fixed fsck.List, problems, err error) {
	err = s.with(ctx, repairing, func(core *appliance.Core) (err error) {
		s.progress("repairing")
		if fixed, err = core.RepairMetadata(ctx); err != nil {
			return err
		}
		s.progress("checking")
		problems = core.Check(ctx)
		return ctx.Err()
	})
	return fixed, problems, err
}

// opening says what may be done to the drives.
type opening int

const (
	readOnly opening = iota
	readWrite
	repairing
)

func (s *Stopped) with(ctx context.Context, mode opening, use func(*appliance.Core) error) (err error) {
	settings, err := coreConfig(s.config, s.log, s.progress)
	if err != nil {
		return err
	}
	settings.ReadOnly, settings.Repairing = mode == readOnly, mode == repairing
	restoreOwner := keepOwner(filepath.Join(settings.StateDir, engine.IndexDir))
	defer func() { err = errors.Join(err, restoreOwner()) }()
	core, err := open(ctx, s.config, settings)
	if err != nil {
		return err
	}
	return errors.Join(use(core), core.Close())
}
