package monitor

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// relieve starts to move data off members that have failed or are about to.
func (m *Monitor) relieve(policy Policy) {
	for _, drive := range m.Pool.Drives() {
		known := m.member(drive)
		switch {
		case drive.Draining() || known.offline || known.spared:
		case !drive.Up():
			late := drive.State() != pool.Missing || time.Since(drive.DownSince()) >= policy.MissingGrace
			m.useSpare(drive, policy, func(spare string) bool { return late || m.arrivals.tries[spare] > 0 })
		case policy.DrainFailing && known.report != nil && known.report.Verdict == health.Failing:
			if m.useSpare(drive, policy, func(string) bool { return true }) {
				continue
			}
			if _, err := m.Repair.Remove(drive.UUID().String()); m.try(err, "drain %s", drive.Path()) {
				m.Log.Warn("draining a drive that predicts its failure", "drive", drive.Path())
			}
		}
	}
}

func (m *Monitor) useSpare(old *pool.Drive, policy Policy, allowed func(spare string) bool) bool {
	for _, spare := range m.unused(policy.Spares) {
		if !allowed(spare) || !m.try(m.checkBlank(spare), "count on the spare %s", spare) {
			continue
		}
		added, err := m.Repair.Replace(old.UUID().String(), spare, pool.Intake{})
		if m.try(err, "use the spare %s", spare) || added != nil {
			m.change(old, func(known *member) { known.spared = true })
			m.Log.Warn("a spare is taking over", "drive", old.Path(), "spare", spare)
			return true
		}
	}
	return false
}

// checkBlank asks more than `drive replace` does, since nobody is there to vouch for what isn't recognized.
func (m *Monitor) checkBlank(spare string) error {
	contents, err := m.Inspect(spare)
	if err == nil && !contents.Blank {
		return fmt.Errorf("it holds %s; `basalt drive replace` can take it all the same", cmp.Or(contents.Holds, "data"))
	}
	return err
}

// Spares returns the spares that are plugged in and not yet members.
func (m *Monitor) Spares() []string { return m.unused(m.Policy().Spares) }

func (m *Monitor) unused(spares []string) []string {
	return slices.DeleteFunc(append([]string{}, spares...), func(path string) bool {
		member, err := m.Pool.Find(path)
		return !m.plugged(path) || err == nil && member.Up()
	})
}
