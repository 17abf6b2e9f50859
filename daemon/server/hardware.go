package server

import (
	"context"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

func (d *daemon) watchHardware(context.Context) error {
	settings := d.Config.Hardware
	d.monitor = monitor.New(monitor.Config{
		Pool: d.core.Pool, Repair: d.core.Repair, Policy: d.drivePolicy, Sysfs: sysfs.Dir(settings.Sysfs),
		Health: health.NewReader(settings.Smartctl), HealthInterval: time.Duration(settings.HealthInterval),
		StateDir: string(d.Config.StateDir), Inspect: Inspect, Emit: d.emit, Log: d.log.Logger,
	})
	d.spawn(d.monitor.Run)
	admin.Handle(d.api, api.RouteDriveLocate, d.locate)
	admin.Handle(d.api, api.RouteDriveOffline, func(_ context.Context, change api.DriveChange) (api.Drive, error) {
		return d.service(change.Drive, d.monitor.Offline)
	})
	admin.Handle(d.api, api.RouteDriveOnline, func(ctx context.Context, change api.DriveChange) (api.Drive, error) {
		return d.service(change.Drive, func(drive *pool.Drive) error { return d.monitor.Online(ctx, drive) })
	})
	return nil
}

func (d *daemon) drivePolicy() monitor.Policy {
	c := d.latest.Load()
	paths, _ := drivePaths(c) // a glob that has come to match two classes is reported at the next start
	return monitor.Policy{Paths: paths, Spares: c.Spares(), DrainFailing: c.Hardware.DrainFailing, MissingGrace: time.Duration(c.Pool.RebuildAfter)}
}

func (d *daemon) locate(_ context.Context, request api.Locate) (api.Done, error) {
	drive, err := d.member(request.Drive)
	if err != nil {
		return api.Done{}, err
	}
	slot, err := d.monitor.Locate(drive, !request.Off)
	state := "on"
	if request.Off {
		state = "off"
	}
	return api.Done{Message: fmt.Sprintf("The light of %s, in slot %s, is %s.", drive.Path(), slot, state)}, err
}

// service changes a member, and describes it as it is afterwards.
func (d *daemon) service(name string, change func(*pool.Drive) error) (api.Drive, error) {
	drive, err := d.member(name)
	if err == nil {
		err = change(drive)
	}
	if err != nil {
		return api.Drive{}, explainRefusal(err)
	}
	for _, now := range d.core.Status().Drives {
		if now.Drive == drive {
			return d.describeDrive(now), nil
		}
	}
	return api.Drive{}, explainRefusal(pool.ErrNoSuchDrive)
}
