package monitor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

const releasePatience = 10 * time.Second

// Offline closes a member so that another program can have it, if the pool can do without it. No
// spare takes its place, and it stays out until Online or a restart.
func (m *Monitor) Offline(drive *pool.Drive) error {
	m.acting.Lock()
	defer m.acting.Unlock()
	if now := m.Pool.Health(); now != pool.OK {
		return fault.Newf(fault.InvalidRequest, "%s can't go out of service while the pool is %s", drive.Path(), now)
	}
	peers := 0
	for _, other := range m.Pool.Drives() {
		if other != drive && other.Accepts() && other.Class() == drive.Class() {
			peers++
		}
	}
	if parity := m.Pool.Parity(); parity == 0 || peers <= parity {
		return fault.Newf(fault.InvalidRequest, "with parity %d and %d other drives in its class, the pool can't do without %s", parity, peers, drive.Path())
	}
	m.reportChanges()
	m.change(drive, func(known *member) { known.offline = true })
	opened := drive.Device()
	m.Pool.Fault(drive.ID(), errors.New("the admin took it out of service"))
	m.reportChanges()
	if err := m.Pool.Settle(); err != nil || opened == nil {
		return err
	}
	return awaitRelease(opened)
}

// awaitRelease waits for the requests that a closed drive still has.
func awaitRelease(closed device.Device) error {
	for began := time.Now(); closed.Claimed(); time.Sleep(time.Millisecond) {
		if time.Since(began) > releasePatience {
			return fault.Newf(fault.Unavailable, "%s is out of service, but has not ended its last requests in %v", closed.Path(), releasePatience)
		}
	}
	return nil
}

// Online brings back a member that is down, wherever among the pool's paths it now is, unless it predicts its failure.
func (m *Monitor) Online(ctx context.Context, drive *pool.Drive) error {
	if drive.Up() {
		m.examine(ctx, drive)
		return nil
	}
	if reason, failing := m.predictsFailure(ctx, drive.Path()); failing {
		return fault.Newf(fault.InvalidRequest, "%s predicts its failure (%s); replace it", drive.Path(), reason)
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
