package server

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/power"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

const powerInterval = time.Second

type conditions struct{ supply, heat power.Condition }

func (c conditions) level() power.Level { return power.Worse(c.supply, c.heat).Level }

// watchPower keeps little at stake while the machine is on battery or too hot, and stops the daemon before it goes off.
func (d *daemon) watchPower(context.Context) error {
	var latest atomic.Pointer[conditions]
	absent := power.Condition{Level: power.Absent}
	latest.Store(&conditions{absent, absent})
	d.onStatus(func(status *api.Status) error {
		now := latest.Load()
		status.Machine.Power = api.Sensor{Level: string(now.supply.Level), Detail: now.supply.Detail}
		status.Machine.Temperature = api.Sensor{Level: string(now.heat.Level), Detail: now.heat.Detail}
		return nil
	})
	if !d.Config.Hardware.WatchPower {
		return nil
	}
	root := sysfs.Dir(d.Config.Hardware.Sysfs)
	look := func(ctx context.Context) {
		before := *latest.Load()
		now := conditions{power.Supply(root, d.latest.Load().Hardware.BatteryCritical), power.Heat(root, before.heat.Level)}
		d.announce(event.Power, before.supply, now.supply)
		d.announce(event.Temperature, before.heat, now.heat)
		if alarming := now.level().Alarming(); alarming || before.level().Alarming() {
			_ = d.gate.pass(ctx, func(_ context.Context, s *service) { // without a core, nothing is at stake
				s.core.SetPaused(alarming)
				if !alarming {
					return
				}
				if err := s.core.Files.SaveDrafts(); err != nil && !before.level().Alarming() {
					d.log.Warn("could not save the mounts' buffered writes", "error", err)
				}
			})
		}
		latest.Store(&now)
		if now.level() == power.Critical {
			d.quit()
		}
	}
	d.every(powerInterval, look)
	return nil
}

func (d *daemon) announce(kind event.Kind, before, now power.Condition) {
	if now.Level == before.Level || !now.Level.Alarming() && !before.Level.Alarming() {
		return
	}
	switch now.Level {
	case power.Critical:
		d.log.Error("stopping before the machine goes off", "cause", now.Detail)
	case power.Warning:
		d.log.Warn("background jobs are paused", "cause", now.Detail)
	default:
		d.log.Info("the "+string(kind)+" is back to normal", "detail", now.Detail)
	}
	d.emit(event.Event{Kind: kind, Message: now.Detail, State: string(now.Level), Bad: now.Level.Alarming()})
}
