package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/heap"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
)

const progressInterval = 2 * time.Second

// governHeap gives Go's heap half of the budget. The buffers, which lie outside it, take most of the rest.
func (d *daemon) governHeap(context.Context) error {
	budget := int64(d.Config.Pool.Memory) / 2
	heap.PreferHugePages(budget)
	d.spawn(func(ctx context.Context) { heap.Govern(ctx, budget) })
	return nil
}

func (s *service) openCore(ctx context.Context) error {
	d, c := s.daemon, s.config
	storage, err := storageOf(c, d.log.Logger, func(doing string) {
		d.log.Info(doing)
		d.gate.showProgress(doing)
		d.notify(d.manager.Status(doing))
	})
	if err != nil {
		return err
	}
	storage.Salvage = d.Salvage
	settings := appliance.Config{Storage: storage, Settings: c.Settings(), KeyFile: string(c.Encryption.KeyFile), Audit: d.audit, RemoteMounts: s.hostsMounts()}
	if s.head != nil {
		s.head.Equip(&settings)
	}
	if s.core, err = appliance.Open(ctx, settings); err != nil {
		return explainOpening(err, c, d.Salvage)
	}
	s.onStop(s.core.Close)
	d.poolID.Store(new(s.core.Drives.ID().String()))
	if len(c.Shortfalls) > 0 {
		d.log.Warn("some placements lack drives", "problems", c.Shortfalls.Error())
	}
	return nil
}

// storageOf translates the configuration. progress hears, now and then, how a lost index's rebuild is going.
func storageOf(c *config.Config, log *slog.Logger, progress func(string)) (appliance.Storage, error) {
	paths, err := drivePaths(c)
	told := time.Now()
	return appliance.Storage{
		Drives: driveAccess(c), Paths: withSpareMembers(c, paths), StateDir: string(c.StateDir), Memory: int64(c.Pool.Memory), Log: log,
		RebuildAfter: time.Duration(c.Pool.RebuildAfter), ScrubInterval: time.Duration(c.Pool.ScrubEvery),
		Progress: func(done, total int64) {
			if time.Since(told) >= progressInterval {
				told = time.Now()
				progress(fmt.Sprintf("rebuilding the index from the drives: %d%%", 100*done/max(total, done, 1)))
			}
		},
	}, err
}

func driveAccess(c *config.Config) appliance.DriveAccess {
	return appliance.DriveAccess{IO: host.Mode(c.Pool.IO), JournalClass: c.Pool.JournalClass}
}

func drivePaths(c *config.Config) (paths []string, err error) {
	drives, err := c.Drives()
	for _, drive := range drives {
		paths = append(paths, drive.Path)
	}
	return paths, err
}

// withSpareMembers adds the spares that have been put to use, under the names that they have today, and each only once.
func withSpareMembers(c *config.Config, paths []string) []string {
	for _, spare := range c.Spares() {
		if slices.ContainsFunc(paths, func(path string) bool { return config.SameFile(path, spare) }) {
			continue
		}
		if label, err := Identify(spare); err == nil && label.Drive != (pool.UUID{}) {
			paths = append(paths, spare)
		}
	}
	return paths
}

// explainOpening adds to a failure what to do about it.
func explainOpening(err error, c *config.Config, salvage bool) error {
	if failure, ok := errors.AsType[*appliance.KeyFileError](err); ok {
		return explainMasterKeys(failure)
	}
	switch {
	case errors.Is(err, pool.ErrConverting):
		return fmt.Errorf("%w\nTo finish that, run `basalt grid init` again, with [grid] in %s", err, c.File)
	case c.Grid != nil:
	case errors.Is(err, pool.ErrUnformatted):
		return fmt.Errorf("%w\nCheck pool.drives in %s. For a new pool, run `basalt init`", err, c.File)
	case !salvage && (errors.Is(err, pool.ErrTooFewDrives) || errors.Is(err, journal.ErrDamaged)):
		return fmt.Errorf("%w\nReconnect what is missing. Failing that, `basalt serve --salvage` serves what can still be read", err)
	}
	return err
}
