package server

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/chassis"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// newChassis returns a watcher of this machine's drives. node is empty outside a grid.
func (d *daemon) newChassis(node string) *chassis.Chassis {
	settings := d.Config.Hardware
	return chassis.New(chassis.Config{
		Node: node, Policy: d.drivePolicy, Sysfs: sysfs.Dir(settings.Sysfs),
		Health: health.NewReader(settings.Smartctl), HealthInterval: time.Duration(settings.HealthInterval),
		StateDir: string(d.Config.StateDir), Inspect: Inspect, Emit: d.emit, Log: d.log.Logger,
	})
}

func (d *daemon) drivePolicy() chassis.Policy {
	c := d.latest.Load()
	paths, _ := drivePaths(c) // a glob that has come to match two classes is reported at the next start
	return chassis.Policy{Paths: paths, Spares: c.Spares(), DrainFailing: c.Hardware.DrainFailing}
}

// watchHardware starts the monitor. A grid's node has a chassis that outlives its terms. On one
// machine a new core opens every drive afresh, so the chassis starts afresh too.
func (s *service) watchHardware(ctx context.Context) error {
	d := s.daemon
	settings := monitor.Config{
		Pool: s.core.Drives, MissingGrace: func() time.Duration { return time.Duration(s.current.Load().Pool.RebuildAfter) },
		Emit: d.emit, Log: d.log.Logger,
	}
	if m := d.member; m != nil {
		settings.Own, settings.Node, settings.Term, settings.Reach = m.chassis, m.node.Name(), s.head.Term(), m.reachChassis
	} else {
		settings.Own = d.newChassis("")
	}
	s.monitor = monitor.New(ctx, settings)
	if d.member == nil {
		s.spawn(settings.Own.Run)
	}
	s.spawn(s.monitor.Run)
	return nil
}
