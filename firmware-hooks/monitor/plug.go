package monitor

import (
	"maps"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/chassis"
)

// rejoinTries outlasts udev's probes of a new device.
const rejoinTries = 3

// arrivals tells the drives that have just come from those that have been there all along. A member
// that failed where it sits is not an arrival, so it stays out until the admin says otherwise.
type arrivals struct {
	life  string // of the chassis
	seen  map[string]chassis.Medium
	tries map[string]int // left, for each path that has arrived
}

// scan compares two views. What is in the first view of a chassis has not arrived: the machine has started with it.
func (a *arrivals) scan(life string, present map[string]chassis.Medium) {
	if life != a.life {
		*a = arrivals{life: life, seen: present}
	}
	fresh := map[string]int{}
	for path, found := range present {
		if before, ok := a.seen[path]; !ok || before != found {
			fresh[path] = rejoinTries
		} else if a.tries[path] > 1 {
			fresh[path] = a.tries[path] - 1
		}
	}
	a.seen, a.tries = present, fresh
}

func (m *Monitor) rejoinArrivals(at *machine) {
	for _, path := range slices.Sorted(maps.Keys(at.arrivals.tries)) {
		if !m.awaits(at, path) {
			continue
		}
		if _, err := m.Pool.Rejoin(path); err == nil {
			delete(at.arrivals.tries, path)
		} else {
			m.Log.Debug("a drive that arrived did not rejoin", "path", path, "error", err)
		}
	}
}

// seekAmongSpares looks once for a grid's missing member at its node's spares' paths. A spare that has been put to use
// may have another name after a reboot, and a head opens only the paths that it remembers and those of pool.drives.
func (m *Monitor) seekAmongSpares(at *machine, view chassis.View) {
	for _, drive := range m.drivesOf(at) {
		missing, sought := m.Reach != nil && drive.State() == pool.Missing, m.member(drive).sought
		m.change(drive, func(known *member) { known.sought = missing })
		for _, spare := range view.Spares {
			if missing && !sought && m.awaits(at, spare.Path) {
				_, _ = m.Pool.Rejoin(spare.Path) // most are blank
			}
		}
	}
}

// awaits reports whether the drive at a path could be a member that is expected back. While the admin has one
// of the machine's drives offline none is: an updater may reset it, and it could come back under any name.
func (m *Monitor) awaits(at *machine, path string) bool {
	down := false
	for _, drive := range m.drivesOf(at) {
		if drive.Up() && drive.Path() == path || m.deviceOf(drive).Offline {
			return false
		}
		down = down || !drive.Up()
	}
	return down
}
