package monitor

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

const (
	sectorSize = 512 // the unit of sysfs, whatever the drive's

	// rejoinTries outlasts udev's probes of a new device.
	rejoinTries = 3
)

// faultPulled faults the members whose devices have gone or shrunk, without waiting for a request to fail.
func (m *Monitor) faultPulled(removed func(sysfs.Number) bool) {
	for _, drive := range m.Pool.Drives() {
		known := m.member(drive)
		if !drive.Up() || !known.up || known.block == "" {
			continue
		}
		if removed(known.number) || known.block.Gone() {
			m.Pool.Fault(drive.ID(), errors.New("it was unplugged"))
		} else if sectors, ok := known.block.Number("size"); ok && int64(sectors+1)*sectorSize <= drive.Size() {
			m.Pool.Fault(drive.ID(), fmt.Errorf("the device shrank to %d bytes", int64(sectors)*sectorSize))
		}
	}
}

// candidates returns the paths at which a drive may arrive. No other device is ever opened.
func (m *Monitor) candidates(policy Policy) map[string]medium {
	paths := slices.Concat(policy.Paths, policy.Spares)
	for _, drive := range m.Pool.Drives() {
		paths = append(paths, drive.Path())
	}
	present := map[string]medium{}
	for _, path := range paths {
		if found, ok := m.mediumAt(path); ok {
			present[path] = found
		}
	}
	return present
}

func (m *Monitor) mediumAt(path string) (medium, bool) {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return medium{}, false
	}
	number, block := sysfs.NumberOf(path)
	if !block {
		return medium{inode: stat.Ino, size: stat.Size}, true
	}
	folder := m.Sysfs.Block(number)
	sectors, _ := folder.Number("size")
	return medium{stat.Ino, int64(sectors) * sectorSize, folder.Text("diskseq")}, true
}

// medium changes when a drive is plugged in again, or another takes its path.
type medium struct {
	inode    uint64
	size     int64
	sequence string
}

// arrivals tells the drives that have just come from those that have been there all along. A member
// that failed where it sits is not an arrival, so it stays out until the admin says otherwise.
type arrivals struct {
	seen  map[string]medium
	tries map[string]int // left, for each path that has arrived
}

func (a *arrivals) scan(present map[string]medium) {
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

func (a *arrivals) settleAll() { clear(a.tries) }

func (m *Monitor) rejoinArrivals() {
	for _, path := range slices.Sorted(maps.Keys(m.arrivals.tries)) {
		if !m.awaits(path) {
			continue
		}
		if _, err := m.Pool.Rejoin(path); err == nil {
			delete(m.arrivals.tries, path)
		} else {
			m.Log.Debug("a drive that arrived did not rejoin", "path", path, "error", err)
		}
	}
}

// awaits reports whether the drive at a path could be a member that is expected back. While the admin
// has a drive offline none is: an updater may reset it, and it could come back under any name.
func (m *Monitor) awaits(path string) bool {
	down := false
	for _, drive := range m.Pool.Drives() {
		if drive.Up() && drive.Path() == path || m.member(drive).offline {
			return false
		}
		down = down || !drive.Up()
	}
	return down
}

// plugged reports whether a path leads to something with room on it.
func (m *Monitor) plugged(path string) bool {
	found, ok := m.mediumAt(path)
	return ok && found.size > 0
}
