package monitor

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
)

const releasePatience = 10 * time.Second

// Locate turns the locate light of a member's slot on or off, and returns the slot's name.
func (m *Monitor) Locate(ctx context.Context, drive *pool.Drive, on bool) (string, error) {
	order := chassis.Order{Action: chassis.LocateOff, Member: drive.UUID().String()}
	if on {
		order.Action = chassis.LocateOn
	}
	err := m.order(ctx, m.machine(drive.Node()), order)
	return m.deviceOf(drive).Slot, err
}

// Offline closes a member so that another program can have it, if the pool can do without it. No
// spare takes its place, and it stays out until Online or a restart of its machine's daemon.
func (m *Monitor) Offline(ctx context.Context, drive *pool.Drive) error {
	at := m.machine(drive.Node())
	at.acting.Lock()
	defer at.acting.Unlock()
	m.servicing.Lock()
	defer m.servicing.Unlock()
	if now := m.Pool.Health(); now != pool.OK {
		return fault.Newf(fault.InvalidRequest, "%s can't go out of service while the pool is %s", drive.Path(), now)
	}
	if err := m.canDoWithout(drive); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx) // it must not be left half done
	if err := m.order(ctx, at, chassis.Order{Action: chassis.Hold, Member: drive.UUID().String()}); err != nil {
		return err
	}
	opened := drive.Device()
	m.Pool.Fault(drive.ID(), chassis.ErrOffline)
	_, _ = m.exchange(ctx, at) // the next look makes up for it
	if err := m.Pool.Settle(); err != nil || opened == nil {
		return err
	}
	return awaitRelease(opened)
}

// canDoWithout fails unless the other drives of the class can hold a stripe with full parity.
func (m *Monitor) canDoWithout(drive *pool.Drive) error {
	isPeer := func(other *pool.Drive) bool {
		return other != drive && other.Accepts() && other.Class() == drive.Class()
	}
	parity, peers, width := m.Pool.Parity(), 0, m.Pool.Width(isPeer)
	for _, other := range m.Pool.Drives() {
		if isPeer(other) {
			peers++
		}
	}
	if m.Pool.Covered() == 0 || peers <= parity {
		return fault.Newf(fault.InvalidRequest, "with parity %d and %d other drives in its class, the pool can't do without %s", parity, peers, drive.Path())
	}
	if width <= parity {
		return fault.Newf(fault.InvalidRequest, "the pool can't do without %s: the other drives of its class are on too few nodes", drive.Path())
	}
	return nil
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

// Online brings back a member that is down, wherever among its machine's paths it now is, unless it predicts its failure.
func (m *Monitor) Online(ctx context.Context, drive *pool.Drive) error {
	at, id := m.machine(drive.Node()), drive.UUID().String()
	if drive.Up() {
		return m.order(ctx, at, chassis.Order{Action: chassis.Examine, Member: id})
	}
	at.acting.Lock()
	defer at.acting.Unlock()
	if err := m.order(ctx, at, chassis.Order{Action: chassis.Release, Member: id}); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx) // as in Offline
	_, failure := m.Pool.Rejoin(drive.Path())
	for _, path := range m.lastView(at).Unused {
		if !drive.Up() {
			_, _ = m.Pool.Rejoin(path) // the failure at its own path is the one that tells
		}
	}
	if drive.Up() {
		_, _ = m.exchange(ctx, at) // the next look makes up for it
		return nil
	}
	if m.deviceOf(drive).Offline {
		m.try(at, m.order(ctx, at, chassis.Order{Action: chassis.Hold, Member: id}), "keep %s offline", drive.Path())
	}
	return fault.Newf(fault.Unavailable, "%s did not come back: %v", drive.Path(), failure)
}
