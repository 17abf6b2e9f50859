package monitor

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
)

// returnGrace keeps a drive that hangs for a few seconds, as in a reset of its link, from using up a spare.
const returnGrace = time.Minute

// grace is how long a member may be down before a spare takes its place.
func grace(state pool.State, mayReturn bool, missingGrace time.Duration) time.Duration {
	switch {
	case state == pool.Missing:
		return missingGrace
	case mayReturn:
		return min(returnGrace, missingGrace)
	}
	return 0
}

// relieve starts to move data off a machine's members that have failed or are about to.
func (m *Monitor) relieve(ctx context.Context, at *machine) {
	for _, drive := range m.drivesOf(at) {
		hardware := m.deviceOf(drive)
		switch {
		case drive.Draining() || drive.Away() || hardware.Offline || m.member(drive).spared:
		case !drive.Up():
			late := time.Since(drive.DownSince()) >= grace(drive.State(), drive.MayReturn(), m.MissingGrace())
			m.useSpare(ctx, at, drive, func(spare string) bool { return !drive.Away() && !drive.Up() && (late || at.arrivals.tries[spare] > 0) })
		case m.lastView(at).DrainFailing && hardware.Failing():
			if m.useSpare(ctx, at, drive, func(string) bool { return !drive.Away() }) || drive.Away() {
				continue
			}
			if _, err := m.Pool.Remove(drive.UUID().String()); m.try(at, err, "drain %s", drive.Path()) {
				m.noteDrained(ctx, at, drive)
				m.Log.Warn("draining a drive that predicts its failure", "drive", drive.Path())
			}
		}
	}
}

// useSpare takes only a spare of the drive's own machine, so that the nodes keep their shares of the pool.
func (m *Monitor) useSpare(ctx context.Context, at *machine, old *pool.Drive, allowed func(spare string) bool) bool {
	for _, spare := range m.lastView(at).Spares {
		// The vetting takes time, in which the reason for it may pass.
		if !allowed(spare.Path) || at.chassis.Do(ctx, chassis.Order{Action: chassis.Vet, Spare: spare.Path}) != nil || !allowed(spare.Path) {
			continue
		}
		added, err := m.Pool.Replace(old.UUID().String(), spare.Path, pool.Intake{})
		if m.try(at, err, "use the spare %s", spare.Path) || added != nil {
			m.change(old, func(known *member) { known.spared = true })
			m.Log.Warn("a spare is taking over", "drive", old.Path(), "spare", spare.Path)
			_, _ = m.exchange(ctx, at) // without it, the next member finds this spare unfit
			return true
		}
	}
	return false
}
