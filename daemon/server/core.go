package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/engine"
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

func (d *daemon) openCore(ctx context.Context) error {
	settings, err := coreConfig(d.Config, d.log.Logger, func(doing string) {
		d.log.Info(doing)
		d.showProgress(doing)
		d.notify(d.manager.Feed()) // its watchdog keeps running while the daemon starts again by itself
	})
	if err != nil {
		return err
	}
	settings.Salvage, settings.Limits = d.Salvage, access.Limits(d.identities)
	if d.core, err = open(ctx, d.Config, settings); err != nil {
		return err
	}
	d.onStop(d.core.Close)
	d.spawn(func(ctx context.Context) {
		select {
		case <-ctx.Done():
		case <-d.core.Store.Failed():
			d.quit(indexFailure{d.core.Store.Err()})
		}
	})
	d.spawn(func(ctx context.Context) {
		if d.core.Journal.AwaitReopening(ctx) {
			d.quit(errDrivesReturned)
		}
	})
	d.onReload(func(next *config.Config) (func(), error) {
		compression, err := frame.ParseCompression(next.Pool.Compression)
		return func() {
			d.core.Content.SetCompression(compression)
			d.core.Repair.SetSchedule(time.Duration(next.Pool.RebuildAfter), time.Duration(next.Pool.ScrubEvery))
		}, err
	})
	return nil
}

// coreConfig translates the configuration. progress hears, now and then, how a lost index's rebuild is going.
func coreConfig(c *config.Config, log *slog.Logger, progress func(string)) (appliance.Config, error) {
	paths, err := drivePaths(c)
	if err != nil {
		return appliance.Config{}, err
	}
	compression, err := frame.ParseCompression(c.Pool.Compression)
	told := time.Now()
	return appliance.Config{Compression: compression, Config: engine.Config{
		Drives: engine.Drives{IO: host.Mode(c.Pool.IO), JournalClass: c.Pool.JournalClass}, Paths: withSpareMembers(c, paths),
		StateDir: string(c.StateDir), Memory: int64(c.Pool.Memory), Log: log,
		RebuildAfter: time.Duration(c.Pool.RebuildAfter), ScrubInterval: time.Duration(c.Pool.ScrubEvery),
		Progress: func(done, total int64) {
			if time.Since(told) >= progressInterval {
				told = time.Now()
				progress(fmt.Sprintf("rebuilding the index from the drives: %d%%", 100*done/max(total, done, 1)))
			}
		},
	}}, err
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
		if slices.ContainsFunc(paths, func(path string) bool { return sameFile(path, spare) }) {
			continue
		}
		if label, err := Identify(spare); err == nil && label.Drive != (pool.UUID{}) {
			paths = append(paths, spare)
		}
	}
	return paths
}

// open adds to a failure what to do about it.
func open(ctx context.Context, c *config.Config, settings appliance.Config) (*appliance.Core, error) {
	core, err := appliance.Open(ctx, settings)
	switch {
	case errors.Is(err, pool.ErrUnformatted):
		err = fmt.Errorf("%w\nCheck pool.drives in %s. For a new pool, run `basalt init`", err, c.File)
	case !settings.Salvage && (errors.Is(err, pool.ErrTooFewDrives) || errors.Is(err, journal.ErrDamaged)):
		err = fmt.Errorf("%w\nReconnect what is missing. Failing that, `basalt serve --salvage` serves what can still be read", err)
	}
	return core, err
}
