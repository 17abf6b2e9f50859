package repair

import (
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/pool"
)

// NodeDrain is how far the draining of a node's drives has come.
type NodeDrain struct {
	// Begun says that some of them are draining with the node.
	Begun bool
	// Done says that none of them holds anything or takes new shards. That is also so of a node without drives.
	Done bool
	// Left is the bytes of shards that they hold.
	Left int64
}

// NodeDrain reports on a node's drives. It reads none.
func (s *Service) NodeDrain(node string) NodeDrain {
	drives := s.pool.DrivesOf(node)
	drain := NodeDrain{Begun: slices.ContainsFunc(drives, (*pool.Drive).Retained), Left: s.usedOn(drives)}
	drain.Done = drain.Left == 0 && !slices.ContainsFunc(drives, func(d *pool.Drive) bool { return !d.Draining() || s.journal.Uses(d.ID()) })
	return drain
}

func (s *Service) usedOn(drives []*pool.Drive) int64 {
	return s.used(func(id pool.DriveID) bool { return slices.Contains(drives, s.pool.Drive(id)) })
}

// DrainNode starts to move all shards off a node, be it up or away. Its drives stay in the pool. It is refused
// if the other nodes could not hold the data with full parity.
func (s *Service) DrainNode(node string) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	staying := slices.DeleteFunc(s.pool.DrivesOf(node), (*pool.Drive).Draining)
	if len(staying) == 0 {
		return nil
	}
	if err := s.canDrainNow(node, staying); err != nil {
		return err
	}
	for _, d := range staying {
		if err := s.canGridHoldWithout(node, d.Class(), staying, "add a node first"); err != nil {
			return err
		}
	}
	return s.pool.DrainNode(node)
}

// canDrainNow keeps a node that works from being drained while the others are short, since its data would land on
// fewer nodes than will stay. The data of a node that is away is only made safer by it.
func (s *Service) canDrainNow(node string, drives []*pool.Drive) error {
	if !slices.ContainsFunc(drives, (*pool.Drive).Up) {
		return nil
	}
	var away []string
	for _, d := range s.pool.Drives() {
		switch other := d.Node(); {
		case other == node:
		case d.Retained() && !s.NodeDrain(other).Done:
			return fault.Newf(fault.InvalidRequest, "%s is still being drained: wait for that, or call it off with `basalt node drain --cancel %s`", other, other)
		case d.Away() && !d.Draining():
			away = append(away, other)
		}
	}
	if len(away) > 0 {
		return fault.Newf(fault.InvalidRequest, "the grid is without %s, and the data of %s would land on too few nodes: bring back or remove what is away first",
			strings.Join(slices.Compact(slices.Sorted(slices.Values(away))), ", "), node)
	}
	return nil
}

// UndrainNode lets a node's drives take shards again, and gives them their share.
func (s *Service) UndrainNode(node string) error {
	s.admin.Lock()
	defer s.admin.Unlock()
	if !s.NodeDrain(node).Begun {
		return nil
	}
	defer s.wantRebalance()
	s.save(keyRebalance, []byte{}) // first, in case this head ends between the two
	return s.pool.UndrainNode(node)
}

// RemoveNode takes the drives of a node that has been drained out of the pool.
func (s *Service) RemoveNode(node string) error {
	// Space counts as free only once the deletes that gave it up are durable.
	if err := s.store.Sync(); err != nil {
		return err
	}
	s.admin.Lock()
	defer s.admin.Unlock()
	if !s.NodeDrain(node).Done {
		return fault.Newf(fault.InvalidRequest, "the drives of %s are not empty yet", node)
	}
	for _, d := range s.pool.DrivesOf(node) {
		if err := s.pool.Remove(d.ID()); err != nil {
			return err
		}
	}
	return nil
}

// settleRetained marks an empty drive that stays a member, so that its absence or its age counts against nothing.
func (s *Service) settleRetained(d *pool.Drive) error {
	switch {
	case !d.Up():
		return s.pool.Vacate(d.ID())
	case d.Stale():
		return s.pool.MarkVerified(d.ID())
	}
	return nil
}
