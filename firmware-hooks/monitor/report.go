package monitor

import (
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
	"github.com/basaltstore/basalt/firmware-hooks/health"
)

// Hardware is what is known of a member's device.
type Hardware struct {
	chassis.Hardware
	// NewErrors counts the drive's errors since a scrub or a verification last checked all of it.
	NewErrors int64
}

// Hardware returns what is known about a member, without asking the device or its machine.
func (m *Monitor) Hardware(drive *pool.Drive) Hardware {
	h := Hardware{m.deviceOf(drive), m.newErrors(drive)}
	if drive.Up() {
		h.Offline = false
		return h
	}
	h.HostFree = nil
	if report := h.Report; report != nil {
		h.Report = &health.Report{Model: report.Model, Serial: report.Serial, Firmware: report.Firmware, Verdict: health.Unknown}
	}
	return h
}

// UnfitSpare is a drive at a spare's path that won't be used, and why.
type UnfitSpare struct{ Path, Reason string }

// Spares returns the spares that are plugged in and not yet members: those that can be counted on, and the others.
// Those of a node that is away are neither.
func (m *Monitor) Spares() (fit []string, unfit []UnfitSpare) {
	fit = []string{}
	for _, at := range m.allMachines() {
		spares, drives := m.lastView(at).Spares, m.drivesOf(at)
		if at.node == m.Node {
			spares = m.Own.Spares()
		} else if !slices.ContainsFunc(drives, func(drive *pool.Drive) bool { return !drive.Away() }) || away(drives) {
			continue
		}
		for _, spare := range spares {
			switch {
			case slices.ContainsFunc(drives, func(drive *pool.Drive) bool { return drive.Up() && drive.Path() == spare.Path }):
			case spare.Unfit != "":
				unfit = append(unfit, UnfitSpare{spare.Path, spare.Unfit})
			default:
				fit = append(fit, spare.Path)
			}
		}
	}
	return fit, unfit
}

// away reports whether the node of some drives is. A drive that has been vacated may stay away after its node is back.
func away(drives []*pool.Drive) bool {
	return slices.ContainsFunc(drives, func(drive *pool.Drive) bool { return drive.Away() && !drive.Vacated() })
}

// errorCount tells a drive's recent errors from those that a scrub or a verification has since made good.
type errorCount struct {
	settled    int64
	scrubbed   time.Time // when the last scrub ended, as of settled
	unverified bool      // the drive was down or stale at the last look
}

// newErrors counts a member's errors since all of its shards were last checked.
func (m *Monitor) newErrors(drive *pool.Drive) (count int64) {
	var scrubbed time.Time
	if last := m.Pool.LastScrub(); last != nil {
		scrubbed = last.Finished
	}
	m.change(drive, func(known *member) {
		total, unverified := drive.Errors(), !drive.Up() || drive.Stale()
		if unverified || known.errors.unverified || scrubbed.After(known.errors.scrubbed) {
			known.errors = errorCount{total, scrubbed, unverified}
		}
		count = total - known.errors.settled
	})
	return count
}
