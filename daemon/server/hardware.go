package server

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/monitor"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

func (s *service) watchHardware(context.Context) error {
	settings := s.config.Hardware
	s.monitor = monitor.New(monitor.Config{
		Pool: s.core.Drives, Policy: s.drivePolicy, Sysfs: sysfs.Dir(settings.Sysfs),
		Health: health.NewReader(settings.Smartctl), HealthInterval: time.Duration(settings.HealthInterval),
		StateDir: string(s.config.StateDir), Inspect: Inspect, Emit: s.daemon.emit, Log: s.daemon.log.Logger,
	})
	s.spawn(s.monitor.Run)
	return nil
}

func (s *service) drivePolicy() monitor.Policy {
	c := s.daemon.latest.Load()
	if s.head != nil {
		return monitor.Policy{}
	}
	paths, _ := drivePaths(c) // a glob that has come to match two classes is reported at the next start
	return monitor.Policy{Paths: paths, Spares: c.Spares(), DrainFailing: c.Hardware.DrainFailing, MissingGrace: time.Duration(c.Pool.RebuildAfter)}
}
