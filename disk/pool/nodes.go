package pool

import (
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// NodeDown takes all of a node's drives down together, as away. A request that fails with device.Away does the same.
func (p *Pool) NodeDown(node string, cause error) {
	if p.InGrid() {
		p.nodeDownIf(node, cause, func() bool { return true })
	}
}

// nodeDownIf is NodeDown if current, which is called with p.mu held, agrees.
// The drives have all that they acknowledged, so no commit has to wait for the labels to tell of it.
func (p *Pool) nodeDownIf(node string, cause error, current func() bool) {
	p.mu.Lock()
	if !current() {
		p.mu.Unlock()
		return
	}
	if errors.Is(cause, device.ErrFenced) {
		p.depose(cause)
	}
	var devices []device.Device
	for _, d := range p.Drives() {
		if dev := d.Device(); dev != nil && d.node == node {
			devices = append(devices, dev)
			d.update(func(s *status) {
				s.device, s.reason, s.since, s.flags = nil, cause.Error(), p.now(), s.flags|flagAway
			})
		}
	}
	p.announce()
	p.mu.Unlock()
	for _, dev := range devices {
		_ = closeDevice(dev) // its node is out of reach
	}
	if len(devices) > 0 {
		p.log.Warn("node is away", "node", node, "drives", len(devices), "cause", cause, "health", string(p.Health()))
	}
}

// Arrivals is the outcome of [Pool.Welcome].
type Arrivals struct {
	// Returned has the members that are back with their data, and Empty those that are new or had been vacated.
	Returned, Empty []*Drive
	// Refused has the paths that lead to neither a member nor a drive that [Brand] has prepared.
	Refused []Refusal
}

// Welcome is for the head to call with a node's drives whenever that node is connected. In one change, it brings
// back the members that are down and enrols the drives that [Brand] has prepared. It also looks where the members of those
// nodes were last seen. It changes nothing if all are up, and works in a pool that is read-only for want of drives.
// Calls for different nodes may overlap.
func (p *Pool) Welcome(paths ...string) (Arrivals, error) {
	if p.root == nil {
		return Arrivals{}, errors.New("only a grid's head can welcome a node's drives")
	}
	if err := p.leading(); err != nil {
		return Arrivals{}, err
	}
	visits := startVisits(p.queue, p.pathsToVisit(paths))
	s := &survey{queue: p.queue}
	awaitVisits(visits, recallPatience)
	s.collect(visits)
	for _, r := range s.refused {
		if node, _ := device.SplitNode(r.Path); errors.Is(r.Err, device.ErrFenced) {
			p.NodeDown(node, r.Err)
		}
	}
	s.sortByEpoch()
	arrivals, err := p.admit(s.seen)
	arrivals.Refused = append(s.refused, arrivals.Refused...)
	p.blameDrives(arrivals.Refused)
	if err == nil && !slices.ContainsFunc(arrivals.Refused, func(r Refusal) bool { return device.Away(r.Err) }) {
		p.blameDrives(p.displaced(paths))
	}
	return arrivals, err
}

// pathsToVisit adds the members of the paths' nodes, and leaves out those that are up.
func (p *Pool) pathsToVisit(paths []string) []string {
	nodes := map[string]bool{}
	for _, path := range paths {
		node, _ := device.SplitNode(path)
		nodes[node] = true
	}
	members := slices.DeleteFunc(slices.Clone(p.Drives()), func(d *Drive) bool { return !nodes[d.node] })
	// A member that was idle while its node came and went still looks up, with a handle that is of no use.
	var reads []device.Request
	for _, d := range members {
		if dev := d.Device(); dev != nil {
			reads = append(reads, device.Request{Device: dev, Op: device.Read, Data: buffer.Aligned(device.BlockSize)})
		}
	}
	_ = p.Do(reads) // it takes down those that fail
	paths = slices.Clone(paths)
	for _, d := range members {
		if d.Away() {
			paths = append(paths, d.Path())
		}
	}
	return slices.DeleteFunc(paths, func(path string) bool {
		return slices.ContainsFunc(members, func(d *Drive) bool { return d.Up() && d.Path() == path })
	})
}

// displaced returns those of the paths at which a member is up. One that is away and was last seen there has lost its place.
func (p *Pool) displaced(paths []string) (taken []Refusal) {
	for _, d := range p.Drives() {
		if d.Up() && slices.Contains(paths, d.Path()) {
			taken = append(taken, Refusal{Path: d.Path(), Err: errors.New("another drive is in its place")})
		}
	}
	return taken
}

// blameDrives marks as missing the members that are still away although their node has answered.
func (p *Pool) blameDrives(refused []Refusal) {
	_ = p.edit(func() error {
		for _, r := range refused {
			for _, d := range p.Drives() {
				if d.Away() && d.Path() == r.Path && !device.Away(r.Err) {
					p.changes.Add(1)
					p.markAbsent(d, r.Err, flagStale)
					p.log.Warn("drive is missing", "drive", d.uuid.String(), "path", r.Path, "error", r.Err)
				}
			}
		}
		return nil
	})
}

// admit commits a root that has the drives, and only then lets anything be written to them. It takes over their devices.
func (p *Pool) admit(sightings []sighting) (arrivals Arrivals, err error) {
	p.labels.Lock()
	defer p.labels.Unlock()
	s := &survey{seen: slices.Clone(sightings)}
	defer s.release()
	if err := p.leading(); err != nil {
		return arrivals, err
	}
	next, _ := p.describe()
	proposed := map[UUID]bool{}
	for _, seen := range sightings {
		if proposed[seen.label.Drive] {
			s.refuse(seen, errors.New("it is a copy of another of the drives"))
		} else if err := p.propose(next, seen); err != nil {
			s.refuse(seen, err)
		} else {
			proposed[seen.label.Drive] = true
		}
	}
	arrivals.Refused = s.refused
	if len(s.seen) == 0 {
		return arrivals, nil
	}
	if err := p.commitRoot(next); err != nil {
		return arrivals, err
	}
	_ = p.edit(func() error {
		p.changes.Add(1)
		for _, seen := range s.seen {
			p.seatArrival(&arrivals, next, seen)
		}
		s.seen = nil
		return nil
	})
	p.log.Info("drives have arrived", "returned", len(arrivals.Returned), "empty", len(arrivals.Empty), "health", string(p.Health()))
	if err := p.writeOlderLabels(next); err != nil {
		return arrivals, err
	}
	return arrivals, p.commitEpochs(epochsPerChange-1, p.leading)
}

// propose puts a drive into the label of the next epoch, or says why it can't be used.
func (p *Pool) propose(next *label, seen sighting) error {
	d, path := p.byUUID(seen.label.Drive), seen.device.Path()
	switch {
	case seen.label.Pool != p.id:
		return fmt.Errorf("it belongs to another pool, %s", seen.label.Pool)
	case seen.label.Epoch > p.Epoch():
		return errors.New("it is newer than the pool's root: another head has taken over, or etcd has gone back in time")
	case d == nil:
		return p.proposeNewcomer(next, seen)
	case d.Up():
		return fmt.Errorf("it is a copy of %s", d)
	}
	if err := p.canSeat(d, seen); err != nil {
		return err
	}
	m := next.member(d.uuid)
	m.path, m.Flags = path, m.Flags&^(flagVacated|flagAway)|d.returnFlags(seen)
	return nil
}

func (p *Pool) proposeNewcomer(next *label, seen sighting) error {
	branded := seen.newcomer()
	if branded == nil {
		return fmt.Errorf("%w: %w", ErrNoSuchDrive, errFormerMember)
	}
	m := *branded
	m.ID, m.path = next.NextID, seen.device.Path()
	node, _ := device.SplitNode(m.path)
	if sibling := slices.IndexFunc(next.members, func(other member) bool { return other.node == node }); sibling >= 0 {
		m.site = next.members[sibling].site // a node's drives move to another site together, by WithSites
	}
	switch {
	case node != m.node:
		return fmt.Errorf("it was prepared for the node %s", m.node)
	case seen.device.Size() < m.Size:
		return fmt.Errorf("it has shrunk from %d to %d bytes", m.Size, seen.device.Size())
	case len(next.members) == MaxDrives:
		return fmt.Errorf("the pool has %d drives, which is the limit", MaxDrives)
	}
	next.members = append(next.members, m)
	next.NextID++
	return nil
}

// seatArrival brings up a drive that the root has been told of. The caller holds both locks.
func (p *Pool) seatArrival(arrivals *Arrivals, root *label, seen sighting) {
	d := p.byUUID(seen.label.Drive)
	switch {
	case d == nil:
		d = p.enrol(seen.device, *root.member(seen.label.Drive))
		d.olderEnd = seen.olderEnd
		arrivals.Empty = append(arrivals.Empty, d)
		return
	case d.Vacated():
		arrivals.Empty = append(arrivals.Empty, d)
	default:
		arrivals.Returned = append(arrivals.Returned, d)
	}
	p.seatReturning(d, seen)
}
