package monitor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
	"github.com/basaltstore/basalt/firmware-hooks/event"
)

// machine is the monitor's dealings with one chassis.
type machine struct {
	node    string
	chassis Chassis
	wake    chan struct{}

	acting   sync.Mutex // held while deciding on a change of its drives, and making it
	arrivals arrivals
	refusals map[string]string // the last failure of each automatic action, so that it is logged once

	exchanging sync.Mutex
	view       chassis.View // the last one; guarded by Monitor.mu, and replaced whole
}

// member is what the monitor itself remembers of a drive.
type member struct {
	device  device.Device // as of the last roster; nil while it is down
	opening uint64        // the number that the roster gave that device
	told    bool          // its machine needs no telling that it has joined
	spared  bool          // a spare has been used for it
	sought  bool          // it has been looked for at the spares' paths
	errors  errorCount
}

func (m *Monitor) newMember(told bool) member {
	known := member{told: told}
	if last := m.Pool.LastScrub(); last != nil {
		known.errors.scrubbed = last.Finished
	}
	return known
}

// change edits what is remembered of a drive, and returns it as it is afterwards.
func (m *Monitor) change(drive *pool.Drive, edit func(*member)) member {
	fresh := m.newMember(false)
	m.mu.Lock()
	defer m.mu.Unlock()
	known, ok := m.members[drive]
	if !ok {
		known = fresh
	}
	edit(&known)
	m.members[drive] = known
	return known
}

func (m *Monitor) member(drive *pool.Drive) member {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.members[drive]
}

func (m *Monitor) machine(node string) *machine {
	if m.Reach == nil { // a grid's pool that is salvaged on one machine still names its nodes
		node = m.Node
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.machines[node] == nil {
		at := &machine{node: node, chassis: m.Own, wake: make(chan struct{}, 1), refusals: map[string]string{}}
		if node != m.Node {
			at.chassis = m.Reach(node)
		}
		m.machines[node] = at
	}
	return m.machines[node]
}

func (m *Monitor) drivesOf(at *machine) []*pool.Drive {
	return slices.DeleteFunc(slices.Clone(m.Pool.Drives()), func(drive *pool.Drive) bool { return m.machine(drive.Node()) != at })
}

func (m *Monitor) lastView(at *machine) chassis.View {
	m.mu.Lock()
	defer m.mu.Unlock()
	return at.view
}

// deviceOf returns what a drive's machine last said of it.
func (m *Monitor) deviceOf(drive *pool.Drive) chassis.Hardware {
	return m.lastView(m.machine(drive.Node())).Devices[drive.UUID().String()]
}

// exchange tells a machine of its members, and faults those whose devices it has lost.
func (m *Monitor) exchange(ctx context.Context, at *machine) (chassis.View, error) {
	at.exchanging.Lock()
	defer at.exchanging.Unlock()
	health, drives := m.Pool.Health(), m.drivesOf(at) // in this order, so that a hook hears of the cause first
	view, err := at.chassis.Look(ctx, m.roster(drives))
	if err != nil {
		return view, err
	}
	m.mu.Lock()
	at.view = view
	maps.DeleteFunc(m.members, func(drive *pool.Drive, _ member) bool {
		return (m.Reach == nil || drive.Node() == at.node) && !slices.Contains(m.Pool.Drives(), drive)
	})
	m.mu.Unlock()
	for _, drive := range drives {
		known := m.change(drive, func(known *member) { known.told = true })
		if lost := view.Devices[drive.UUID().String()].Lost; lost != "" && drive.Device() == known.device {
			m.Pool.Fault(drive.ID(), errors.New(lost))
		}
		m.newErrors(drive)
	}
	if at.node == m.Node && health != m.health && ctx.Err() == nil {
		m.health = health
		m.Emit(event.Event{Kind: event.PoolHealth, Message: "the pool is " + string(health), State: string(health), Bad: health != pool.OK})
	}
	return view, nil
}

func (m *Monitor) roster(drives []*pool.Drive) chassis.Roster {
	roster := chassis.Roster{Term: m.Term, Pool: m.Pool.ID().String()}
	for _, drive := range drives {
		roster.Members = append(roster.Members, m.describe(drive))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.counter++
	roster.Sequence = m.counter
	return roster
}

func (m *Monitor) describe(drive *pool.Drive) (d chassis.Member) {
	var opened device.Device
	for settled := false; !settled; settled = drive.Device() == opened { // it may go down or return between two of these
		opened = drive.Device()
		d = chassis.Member{
			ID: drive.UUID().String(), Path: drive.Path(), Size: drive.Size(), Away: drive.Away(), State: string(drive.State()), Reason: drive.Reason(),
		}
	}
	known := m.change(drive, func(known *member) {
		if known.device != opened {
			m.counter++
			known.device, known.opening = opened, m.counter
		}
	})
	if d.New = !known.told; opened != nil {
		d.Opening = known.opening
	}
	if slow := drive.Slow(); slow != nil {
		d.Slow = fmt.Sprintf("it takes %v over a request, and its peers %v", slow.Latency.Round(time.Microsecond), slow.Peers.Round(time.Microsecond))
	}
	return d
}

// order has a machine do something, between two exchanges: it must know of the member, and a report must show the outcome.
func (m *Monitor) order(ctx context.Context, at *machine, order chassis.Order) error {
	if _, err := m.exchange(ctx, at); err != nil {
		return err
	}
	err := at.chassis.Do(ctx, order)
	_, _ = m.exchange(ctx, at) // the next look makes up for it
	return err
}
