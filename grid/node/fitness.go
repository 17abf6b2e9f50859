package node

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/grid/gate"
)

// watchClock ends the term when this node's clock is set. Locks and expiry go by it,
// and only a campaign compares it with the other nodes' clocks.
func (t *Takeover) watchClock() {
	clock := t.node.config.Clock
	for booted := bootedAt(clock); t.ctx.Err() == nil; pause.For(t.ctx, t.node.config.Timeouts.beat()) {
		if err := checkStep(booted, clock); err != nil {
			t.abdicate(err)
		}
	}
}

// bootedAt returns the time of day at which the boot clock began. It changes only when the clock is set.
func bootedAt(clock gate.Clock) time.Time {
	for {
		// A pause between two readings would look like a step.
		if before, wall := clock.Boot(), clock.Wall(); clock.Boot()-before < maxSkew/10 {
			return wall.Round(0).Add(-before)
		}
	}
}

func checkStep(booted time.Time, clock gate.Clock) error {
	if step := bootedAt(clock).Sub(booted).Abs(); step > maxSkew {
		return fmt.Errorf("its clock has jumped by %v", step.Round(time.Second))
	}
	return nil
}

// watchStateDirectory gives way to a standby when writes are refused although the journal would take them.
// A head that has never had room stays, or else nodes that are all full would take turns for ever.
func (t *Takeover) watchStateDirectory(ctx context.Context, e *engine.Engine) {
	timeouts := t.node.config.Timeouts
	var able time.Time
	for ; ctx.Err() == nil; pause.For(ctx, timeouts.beat()) {
		switch refusal := e.Store.Stats().Refusal; {
		case refusal == nil:
			able = time.Now()
		case able.IsZero() || time.Since(able) < timeouts.Lease || e.Journal.Writable() != nil:
		case slices.ContainsFunc(t.Nodes(), func(s Status) bool { return s.Following }):
			t.Resign(refusal)
			return
		}
	}
}

// stuckLeases is the number of leases for which a head's index may make no progress.
const stuckLeases = 3

// watchIndex gives way to a standby when the index hangs. Pings and etcd's keepalive go on then, so no other node would notice.
func (t *Takeover) watchIndex(ctx context.Context, e *engine.Engine) {
	timeouts := t.node.config.Timeouts
	for ; ctx.Err() == nil; pause.For(ctx, timeouts.beat()) {
		state, _ := t.node.observer.State() // what the feeders know of the standbys lies behind the store's lock
		if stuck := e.Store.StuckFor(); stuck > stuckLeases*timeouts.Lease && len(state.Standbys) > 0 {
			t.abdicate(fmt.Errorf("its index has hung for %v, so the disk of its state directory may be failing", stuck.Round(time.Second)))
			return
		}
	}
}
