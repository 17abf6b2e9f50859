package monitor

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// returnGrace keeps a drive that hangs for a few seconds, as in a reset of its link, from using up a spare.
const returnGrace = time.Minute

// grace is how long a member may be down before a spare takes its place.
func (p Policy) grace(state pool.State, mayReturn bool) time.Duration {
	switch {
	case state == pool.Missing:
		return p.MissingGrace
	case mayReturn:
		return min(returnGrace, p.MissingGrace)
	}
	return 0
}

// relieve starts to move data off members that have failed or are about to.
func (m *Monitor) relieve(ctx context.Context, policy Policy) {
	for _, drive := range m.Pool.Drives() {
		known := m.member(drive)
		switch {
		case drive.Draining() || drive.Away() || known.offline || known.spared:
		case !drive.Up():
			late := time.Since(drive.DownSince()) >= policy.grace(drive.State(), drive.MayReturn())
			m.useSpare(ctx, drive, policy, func(spare string) bool { return late || m.arrivals.tries[spare] > 0 })
		case policy.DrainFailing && known.report != nil && known.report.Verdict == health.Failing:
			if m.useSpare(ctx, drive, policy, func(string) bool { return true }) {
				continue
			}
			if _, err := m.Pool.Remove(drive.UUID().String()); m.try(err, "drain %s", drive.Path()) {
				m.noteDrained(drive)
				m.Log.Warn("draining a drive that predicts its failure", "drive", drive.Path())
			}
		}
	}
}

func (m *Monitor) useSpare(ctx context.Context, old *pool.Drive, policy Policy, allowed func(spare string) bool) bool {
	for _, spare := range m.unused(policy.Spares) {
		if !allowed(spare) || !m.vetSpare(ctx, spare) {
			continue
		}
		added, err := m.Pool.Replace(old.UUID().String(), spare, pool.Intake{})
		if m.try(err, "use the spare %s", spare) || added != nil {
			m.change(old, func(known *member) { known.spared = true })
			m.Log.Warn("a spare is taking over", "drive", old.Path(), "spare", spare)
			return true
		}
	}
	return false
}
