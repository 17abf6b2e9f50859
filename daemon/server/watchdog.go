package server

import (
	"cmp"
	"context"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/watchdog"
)

// feedWatchdogs feeds systemd's watchdog and the machine's for as long as commits make progress.
func (d *daemon) feedWatchdogs(context.Context) error {
	if patience := d.manager.Watchdog(); patience > 0 {
		d.feed("systemd", patience, d.manager.Feed)
	}
	if settings := d.Config.Hardware; settings.Watchdog != "" {
		device, err := watchdog.Arm(string(settings.Watchdog), time.Duration(settings.WatchdogTimeout))
		if err != nil {
			return err
		}
		d.onStop(device.Disarm)
		d.feed(string(settings.Watchdog), cmp.Or(device.Timeout, time.Duration(settings.WatchdogTimeout)), device.Feed)
	}
	return nil
}

func (d *daemon) feed(name string, patience time.Duration, feed func() error) {
	d.onStatus(func(status *api.Status) error {
		status.Machine.Watchdogs = append(status.Machine.Watchdogs, name)
		return nil
	})
	d.every(patience/8, func(ctx context.Context) {
		// A start may take as long as the index needs. A commit or a stop that hangs starves the watchdog.
		_ = d.gate.pass(ctx, func(_ context.Context, s *service) { s.core.AwaitCommits() })
		if d.gate.stoppingFor() > 2*drainTimeout {
			return
		}
		if err := feed(); err != nil {
			d.log.Error("could not feed a watchdog", "watchdog", name, "error", err)
		}
	})
}

// notify takes the outcome of a message to systemd, whose loss is no reason to stop serving.
func (d *daemon) notify(err error) {
	if err != nil {
		d.log.Warn("systemd didn't hear the daemon", "error", err)
	}
}
