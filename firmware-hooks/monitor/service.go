package monitor

import (
	"context"
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// Offline closes a member so that another program can have it, if the pool can do without it. No
// spare takes its place, and it stays out until Online or a restart.
func (m *Monitor) Offline(drive *pool.Drive) error {
	m.acting.Lock()
	defer m.acting.Unlock()
	live := 0
	for _, other := range m.Pool.Drives() {
		if other.Up() {
			live++
		}
		if other.Stale() && other.Up() || !other.Up() && (!other.Vacated() || other == drive) {
			return fault.Newf(fault.InvalidRequest, "%s is %s; a drive can go out of service only while the pool is whole", other.Path(), other.State())
		}
	}
	if parity := m.Pool.Parity(); parity == 0 || live-1 <= parity {
		return fault.Newf(fault.InvalidRequest, "with parity %d and %d drives, the pool can't do without %s", parity, live, drive.Path())
	}
	m.reportChanges()
	m.change(drive, func(known *member) { known.offline = true })
	m.Pool.Fault(drive.ID(), errors.New("the admin took it out of service"))
	m.reportChanges()
	return m.Pool.Settle()
}

// Online brings back a member that is down, wherever among the pool's paths it now is, unless it predicts its failure.
func (m *Monitor) Online(ctx context.Context, drive *pool.Drive) error {
	if drive.Up() {
		return nil
	}
	if number, ok := sysfs.NumberOf(drive.Path()); ok {
		if disk, ok := m.Sysfs.Disk(number); ok {
			if report, _ := m.Health.Read(ctx, drive.Path(), disk); report.Verdict == health.Failing {
				return fault.Newf(fault.InvalidRequest, "%s predicts its failure (%s); replace it", drive.Path(), report.Reason)
			}
		}
	}
	m.acting.Lock()
	defer m.acting.Unlock()
	m.reportChanges()
	defer m.reportChanges()
	policy := m.Policy()
	_, failure := m.Pool.Rejoin(drive.Path())
	for _, path := range m.unused(slices.Concat(policy.Paths, policy.Spares)) {
		if !drive.Up() {
			_, _ = m.Pool.Rejoin(path) // the failure at its own path is the one that tells
		}
	}
	if !drive.Up() {
		return fault.Newf(fault.Unavailable, "%s did not come back: %v", drive.Path(), failure)
	}
	return nil
}
