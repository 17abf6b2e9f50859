package repair

import (
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/pool"
)

// Add makes a drive a member, and rebalances its class. If the drive is a
// member already, it is taken back instead: from being down, or from draining.
func (s *Service) Add(drive pool.NewDrive, intake pool.Intake) (*pool.Drive, error) {
	s.admin.Lock()
	defer s.admin.Unlock()
	for _, d := range s.pool.Drives() {
		switch {
		case !d.Up() || d.Path() != drive.Path:
		case d.Retained():
			return nil, fault.Newf(fault.InvalidRequest, "%s is drained with its node: `basalt node drain --cancel %s` calls that off", d, d.Node())
		case d.Draining():
			defer s.wantRebalance()
			return d, s.pool.SetDraining(d.ID(), false)
		default:
			return nil, fault.Newf(fault.Exists, "%s is in the pool already", d)
		}
	}
	if d, err := s.rejoin(drive.Path); d != nil {
		return d, err
	}
	d, err := s.pool.Add(drive, intake)
	if err != nil {
		return nil, err
	}
	s.wantRebalance()
	return d, nil
}

// Rejoin brings up the member that is down and whose label is at path. One that had been vacated is filled again.
func (s *Service) Rejoin(path string) (*pool.Drive, error) {
	s.admin.Lock()
	defer s.admin.Unlock()
	return s.rejoin(path)
}

func (s *Service) rejoin(path string) (*pool.Drive, error) {
	vacated := slices.DeleteFunc(slices.Clone(s.pool.Drives()), func(d *pool.Drive) bool { return !d.Vacated() })
	d, err := s.pool.Rejoin(path)
	if err == nil && slices.Contains(vacated, d) {
		s.wantRebalance()
	}
	return d, err
}

// Welcome is [pool.Pool.Welcome], after which drives that are empty get their share of the data.
func (s *Service) Welcome(paths ...string) (pool.Arrivals, error) {
	arrivals, err := s.pool.Welcome(paths...)
	var incomplete bool
	s.watch(func() { incomplete = s.tending.incomplete })
	if len(arrivals.Empty) > 0 || incomplete && len(arrivals.Returned) > 0 {
		s.wantRebalance()
	}
	return arrivals, err
}

// Replace adds a drive to the class of the member that old names, and removes that member.
func (s *Service) Replace(old, path string, intake pool.Intake) (*pool.Drive, error) {
	s.admin.Lock()
	defer s.admin.Unlock()
	leaving, err := s.pool.Find(old)
	if err != nil {
		return nil, err
	} else if leaving.Retained() {
		return nil, s.drain(leaving) // which says why not
	}
	d, err := s.pool.Add(pool.NewDrive{Path: path, Class: leaving.Class()}, intake)
	if err != nil {
		return nil, err
	}
	defer s.wantRebalance()
	if err := s.drain(leaving); err != nil {
		return d, fmt.Errorf("%s has been added, but %s stays until you add another and remove it: %w", d, leaving, err)
	}
	return d, nil
}

// Remove starts to move the shards off the member that name names. It leaves the pool when it is empty.
func (s *Service) Remove(name string) (*pool.Drive, error) {
	s.admin.Lock()
	defer s.admin.Unlock()
	d, err := s.pool.Find(name)
	if err != nil {
		return nil, err
	}
	return d, s.drain(d)
}

func (s *Service) drain(d *pool.Drive) error {
	if d.Retained() {
		return fault.Newf(fault.InvalidRequest, "%s is drained with its node: remove the node, or call the drain off with `basalt node drain --cancel %s`", d, d.Node())
	}
	if err := s.canHoldWithout(d); err != nil {
		return err
	}
	return s.pool.SetDraining(d.ID(), true)
}

// canHoldWithout refuses a removal after which the class's data would not fit, with full parity.
func (s *Service) canHoldWithout(d *pool.Drive) error {
	if s.pool.InGrid() {
		return s.canGridHoldWithout(d.String(), d.Class(), []*pool.Drive{d}, "replace the drive instead")
	}
	var sizes []int64
	var used, leaving int64
	holders := 0
	for _, u := range s.stripes.Space().Usage() {
		if u.Class != d.Class() {
			continue
		}
		if used += u.Used; u.Used > 0 {
			holders++
		}
		if u.ID == d.ID() {
			leaving = u.Used
		} else if !s.pool.Drive(u.ID).Vacated() && !s.pool.Drive(u.ID).Draining() {
			sizes = append(sizes, max(0, u.Used+u.Free-u.Kept))
		}
	}
	parity := s.pool.Parity()
	if len(sizes) <= parity && (leaving > 0 || d.Class() == pool.StandardClass || d.Class() == s.pool.JournalClass()) {
		return fault.Newf(fault.InvalidRequest, "without %s the class %q has %d drives, and parity %d needs %d: replace the drive instead",
			d, d.Class(), len(sizes), parity, parity+1)
	}
	if leaving == 0 {
		return nil
	}
	// The largest drives stand for the parity, as in a stripe over all that have room.
	slices.Sort(sizes)
	var room int64
	for _, size := range sizes[:len(sizes)-parity] {
		room += size
	}
	width := min(holders, len(sizes)+1)
	if data := used / int64(width) * int64(max(1, width-parity)); data > room {
		return errNoRoomWithout(d.String(), data, room)
	}
	return nil
}

// canGridHoldWithout judges one class without some drives. Its refusals call them by the name, and offer the remedy if too few would be left.
func (s *Service) canGridHoldWithout(name, class string, drives []*pool.Drive, remedy string) error {
	allocator, parity := s.stripes.Space(), s.pool.Parity()
	drives = slices.DeleteFunc(slices.Clone(drives), func(d *pool.Drive) bool { return d.Class() != class })
	var ids []pool.DriveID
	for _, d := range drives {
		ids = append(ids, d.ID())
	}
	leaving := s.usedOn(drives)
	room, width := allocator.CapacityWithout(class, ids...)
	if width <= parity && (leaving > 0 || class == pool.StandardClass || class == s.pool.JournalClass()) {
		return fault.Newf(fault.InvalidRequest, "without %s the class %q can't hold %d shards with at most %d on a node: %s",
			name, class, parity+1, parity, remedy)
	}
	if leaving == 0 {
		return nil
	}
	var used int64
	for _, u := range allocator.Usage() {
		if u.Class == class {
			used += u.Used
		}
	}
	_, before := allocator.CapacityWithout(class)
	if data := used / int64(before) * int64(before-parity); data > room {
		return errNoRoomWithout(name, data, room)
	}
	return nil
}

func errNoRoomWithout(name string, data, room int64) error {
	return fault.Newf(fault.Full, "without %s about %d MiB would have to fit into %d MiB: add a drive or delete data first", name, data>>20, room>>20)
}
