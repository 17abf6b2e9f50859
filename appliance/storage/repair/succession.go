package repair

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
)

// What a grid's head saves for the next. No other pool has these.
const (
	keyAbsent stateKey = 16 // the drives that are down, and since when
	keyShared stateKey = 17 // the highest id of a drive for which a rebalance has been asked
)

// inheritedAbsence is a drive that was down already under an earlier head.
type inheritedAbsence struct {
	since time.Time
	// found is its DownSince under this head. If that changes, the drive has been back meanwhile.
	found time.Time
}

// inherit takes over what earlier heads knew, so that a failover neither delays a rebuild nor drops a rebalance.
func (s *Service) inherit() {
	absent, shared := map[pool.DriveID]inheritedAbsence{}, pool.DriveID(0)
	var saved []byte
	err := s.store.View(func(tx *store.Tx) error {
		return errors.Join(
			load(tx, keyShared, func(r *wire.Reader) { shared = pool.DriveID(r.Uint()) }),
			load(tx, keyAbsent, func(r *wire.Reader) {
				saved = []byte{} // which differs from all that could be saved
				for range r.Count() {
					id, since := pool.DriveID(r.Uint()), readTime(r)
					if d := s.pool.Drive(id); d != nil && !d.Up() && since.Before(d.DownSince()) {
						absent[id] = inheritedAbsence{since, d.DownSince()}
					}
				}
			}))
	})
	if err != nil {
		s.log.Warn("what the last head knew of the drives can't be read", "error", err)
		return
	}
	s.update(func() {
		if s.tending.inherited, s.tending.savedAbsences = absent, saved; shared < s.newestDrive() {
			s.tending.rebalances++
		}
	})
}

func (s *Service) newestDrive() pool.DriveID {
	drives := s.pool.Drives()
	return drives[len(drives)-1].ID()
}

// downSince is [pool.Drive.DownSince], whichever head found the drive down.
func downSince(d *pool.Drive, inherited map[pool.DriveID]inheritedAbsence) time.Time {
	since := d.DownSince()
	if earlier, known := inherited[d.ID()]; known && earlier.found.Equal(since) {
		return earlier.since
	}
	return since
}

// saveAbsences records the drives that are down, if that has changed. Only runDrives calls it.
func (s *Service) saveAbsences() {
	if !s.pool.InGrid() || s.journal.Writable() != nil {
		return
	}
	var before, now []byte
	s.watch(func() {
		before = s.tending.savedAbsences
		down := slices.DeleteFunc(slices.Clone(s.pool.Drives()), func(d *pool.Drive) bool { return d.Up() || d.Vacated() })
		if len(down) > 0 {
			now = wire.AppendUint(nil, uint64(len(down)))
		}
		for _, d := range down {
			now = appendTime(wire.AppendUint(now, uint64(d.ID())), downSince(d, s.tending.inherited))
		}
		s.tending.savedAbsences = now
	})
	if (before == nil) != (now == nil) || !bytes.Equal(before, now) {
		s.save(keyAbsent, now)
	}
}

// noteShared records that the rebalance which is about to begin covers all drives that there are.
func (s *Service) noteShared() {
	if s.pool.InGrid() {
		s.save(keyShared, wire.AppendUint(nil, uint64(s.newestDrive())))
	}
}

// missesDrives reports whether a rebalance would leave out drives that will return.
func (s *Service) missesDrives() bool {
	return slices.ContainsFunc(s.pool.Drives(), func(d *pool.Drive) bool { return d.Away() && !d.Vacated() && !d.Draining() })
}

// DownSince returns the time from which a drive's wait for its rebuild counts. It is zero while the drive is up.
func (s *Service) DownSince(id pool.DriveID) (since time.Time) {
	if d := s.pool.Drive(id); d != nil {
		s.watch(func() { since = downSince(d, s.tending.inherited) })
	}
	return since
}
