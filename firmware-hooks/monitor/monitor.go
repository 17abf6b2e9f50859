// Package monitor keeps a pool in step with its hardware. It faults drives that are pulled, brings
// back members that return, puts spares to use and drains drives that are failing.
//
// It lives as long as the open pool, and touches no hardware itself. Each machine that has drives is
// watched by a chassis.Chassis, and has goroutines of its own here, so that a silent one holds up no other.
package monitor

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
	"github.com/basaltstore/basalt/firmware-hooks/event"
)

// Chassis is a [chassis.Chassis], on this machine or on another node of the grid.
type Chassis interface {
	Look(ctx context.Context, roster chassis.Roster) (chassis.View, error)
	Await(ctx context.Context) error
	Do(ctx context.Context, order chassis.Order) error
}

// Config is what a Monitor needs.
type Config struct {
	Pool *drives.Service
	Own  *chassis.Chassis
	// Node is this machine's name, Term its term as the head, and Reach leads to another node. All are zero outside a grid.
	Node  string
	Term  uint64
	Reach func(node string) Chassis
	// MissingGrace returns how long a drive that was absent at the start may take to appear before a spare is used.
	MissingGrace func() time.Duration
	Emit         func(event.Event) // must not block
	Log          *slog.Logger
}

// Monitor is safe for concurrent use.
type Monitor struct {
	Config
	servicing sync.Mutex  // held while a drive goes offline, which only one may
	health    pool.Health // as last told; guarded by the exchanging of this machine

	mu       sync.Mutex // never held over I/O, so that a hung drive can't hold up a report
	machines map[string]*machine
	members  map[*pool.Drive]member
	counter  uint64 // numbers the rosters, and the openings of drives
}

// New returns a monitor that knows the pool as it is now. Call Run.
func New(ctx context.Context, config Config) *Monitor {
	m := &Monitor{Config: config, health: pool.OK, machines: map[string]*machine{}, members: map[*pool.Drive]member{}}
	for _, drive := range m.Pool.Drives() {
		m.members[drive] = m.newMember(true)
	}
	if own := m.machine(m.Node); m.Reach == nil { // a takeover waits for no hardware
		if view, err := m.exchange(ctx, own); err == nil {
			own.arrivals.scan(view.Life, view.Media)
		}
	}
	return m
}

// Run watches until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	var helpers sync.WaitGroup
	defer helpers.Wait()
	running := map[*machine]bool{}
	for ctx.Err() == nil {
		changed := m.Pool.Changed()
		for _, drive := range m.Pool.Drives() {
			m.machine(drive.Node())
		}
		for _, at := range m.allMachines() {
			if !running[at] {
				running[at] = true
				helpers.Go(func() { m.listen(ctx, at) })
				helpers.Go(func() { m.tend(ctx, at) })
			}
			nudge(at.wake)
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
}

// listen faults a machine's drives as soon as it has news of them, even while tend is busy.
func (m *Monitor) listen(ctx context.Context, at *machine) {
	for ctx.Err() == nil {
		if m.deserted(at) || at.chassis.Await(ctx) != nil {
			pause.For(ctx, chassis.LookInterval)
			continue
		}
		_, _ = m.exchange(ctx, at) // it is tried again
		nudge(at.wake)
	}
}

// deserted reports whether another node has been told that its last member has left, and so may be gone itself.
func (m *Monitor) deserted(at *machine) bool {
	return at.node != m.Node && len(m.drivesOf(at)) == 0 && len(m.lastView(at).Devices) == 0
}

func (m *Monitor) tend(ctx context.Context, at *machine) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-at.wake:
		}
		if !m.deserted(at) {
			m.look(ctx, at)
		}
	}
}

// look decides what is to be done with a machine's drives. Nothing is, unless both it and its drives can be reached.
func (m *Monitor) look(ctx context.Context, at *machine) {
	at.acting.Lock()
	defer at.acting.Unlock()
	view, err := m.exchange(ctx, at)
	if err != nil {
		m.Log.Debug("a node tells nothing of its hardware", "node", at.node, "error", err)
		return
	}
	if away(m.drivesOf(at)) {
		return
	}
	at.arrivals.scan(view.Life, view.Media)
	m.rejoinArrivals(at)
	m.seekAmongSpares(at, view)
	m.dropDrained(ctx, at, m.madeUpFor)
	m.relieve(ctx, at)
}

func (m *Monitor) allMachines() (all []*machine) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, node := range slices.Sorted(maps.Keys(m.machines)) {
		all = append(all, m.machines[node])
	}
	return all
}

func nudge(signal chan struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// try logs the failure of an automatic action, unless it failed in the same way the last time. The caller holds acting.
func (m *Monitor) try(at *machine, err error, format string, args ...any) bool {
	action := fmt.Sprintf(format, args...)
	if err == nil {
		delete(at.refusals, action)
	} else if at.refusals[action] != err.Error() {
		at.refusals[action] = err.Error()
		m.Log.Warn("could not "+action, "error", err)
	}
	return err == nil
}
