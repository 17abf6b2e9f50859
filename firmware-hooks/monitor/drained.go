package monitor

import (
	"context"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
)

// Drained returns the drives by which the pool has shrunk without the admin's doing. Each machine remembers its own.
func (m *Monitor) Drained() (all []chassis.Drained) {
	for _, at := range m.allMachines() {
		all = append(all, m.drainedOf(at)...)
	}
	return slices.DeleteFunc(all, m.madeUpFor)
}

func (m *Monitor) drainedOf(at *machine) []chassis.Drained {
	return slices.DeleteFunc(slices.Clone(m.lastView(at).Drained), func(d chassis.Drained) bool { return d.Pool != m.Pool.ID().String() })
}

// ForgetDrained accepts the loss of the drive with a path or the start of an id, and reports whether there is one.
func (m *Monitor) ForgetDrained(ctx context.Context, name string) (found bool) {
	const shortestID = 4
	named := func(d chassis.Drained) bool {
		return d.Path == name || len(name) >= shortestID && strings.HasPrefix(d.ID, name)
	}
	for _, at := range m.allMachines() {
		at.acting.Lock()
		found = m.dropDrained(ctx, at, named) || found
		at.acting.Unlock()
	}
	return found
}

// staying counts the members of a class that are not leaving.
func (m *Monitor) staying(class string) (count int) {
	for _, drive := range m.Pool.Drives() {
		if drive.Class() == class && !drive.Draining() {
			count++
		}
	}
	return count
}

func (m *Monitor) madeUpFor(d chassis.Drained) bool { return m.staying(d.Class) >= d.Members }

// noteDrained follows the start of a drain. The caller holds acting, as does that of dropDrained.
func (m *Monitor) noteDrained(ctx context.Context, at *machine, drive *pool.Drive) {
	m.saveDrained(ctx, at, append(m.drainedOf(at), chassis.Drained{
		Pool: m.Pool.ID().String(), ID: drive.UUID().String(), Path: drive.Path(), Class: drive.Class(), Members: m.staying(drive.Class()) + 1,
	}))
}

func (m *Monitor) dropDrained(ctx context.Context, at *machine, matches func(chassis.Drained) bool) (dropped bool) {
	if !slices.ContainsFunc(m.drainedOf(at), matches) {
		return false
	}
	m.saveDrained(ctx, at, slices.DeleteFunc(m.drainedOf(at), matches))
	return !slices.ContainsFunc(m.drainedOf(at), matches)
}

func (m *Monitor) saveDrained(ctx context.Context, at *machine, drained []chassis.Drained) {
	m.try(at, m.order(ctx, at, chassis.Order{Action: chassis.KeepDrained, Drained: drained}), "save the list of drained drives")
}
