package pool

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// defaultPatience leaves most of a takeover's second to the journal and the index.
const defaultPatience = 400 * time.Millisecond

// Head is what a grid's head opens the pool with. Its queue takes drives' names as NODE:PATH,
// fences each drive that it opens, and makes every write durable before it ends.
type Head struct {
	Root Root
	// Current is what the root held when this head took over.
	Current []byte
	// Patience is how long Open waits for drives that the pool can do without. Zero means 400 ms.
	Patience time.Duration
}

// followRoot looks at the given paths and at those that the root remembers, all at once, and returns the root.
func (s *survey) followRoot(head *Head, paths []string) (*label, error) {
	root, err := decodeRoot(head.Current)
	if err != nil {
		return nil, err
	}
	paths = slices.Clone(paths)
	for _, m := range root.members {
		paths = append(paths, m.path)
	}
	visits := startVisits(s.queue, paths)
	awaitVisits(visits, cmp.Or(head.Patience, defaultPatience))
	for _, v := range visits {
		for !v.ended() && !root.servedBy(visits) {
			v.await(watchInterval / 10)
		}
	}
	s.collect(visits)
	for _, r := range s.refused {
		if errors.Is(r.Err, ErrNewerFormat) || errors.Is(r.Err, device.ErrFenced) {
			return nil, fmt.Errorf("%s: %w", r.Path, r.Err)
		}
	}
	for _, seen := range s.seen {
		if seen.label.Pool == root.Pool && seen.label.Epoch > root.Epoch {
			return nil, fmt.Errorf("%s has epoch %d, and the pool's root only %d: another head has taken over, or etcd has gone back in time",
				seen.device.Path(), seen.label.Epoch, root.Epoch)
		}
	}
	s.sortByEpoch()
	return root, s.sift(root.Pool)
}

func startVisits(queue device.Queue, paths []string) (visits []*visit) {
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) {
		visits = append(visits, startVisit(queue, path))
	}
	return visits
}

func awaitVisits(visits []*visit, limit time.Duration) {
	deadline := time.Now().Add(limit)
	for _, v := range visits {
		v.await(time.Until(deadline))
	}
}

// servedBy reports whether the visits that have ended have found enough members for every stripe to be read.
func (l *label) servedBy(visits []*visit) bool {
	found := map[UUID]bool{}
	for _, v := range visits {
		if v.ended() && v.err == nil {
			found[v.seen.label.Drive] = true
		}
	}
	domainOf := (*member).domain
	if !slices.ContainsFunc(l.members, func(m member) bool { return m.site != l.members[0].site }) {
		domainOf = func(m *member) Domain { return Domain(m.node) }
	}
	absent, shards := map[Domain]int{}, 0
	for _, m := range l.members {
		if !found[m.UUID] && m.Flags&flagVacated == 0 && (absent[domainOf(&m)] < int(l.Parity) || m.node == l.crowded) {
			absent[domainOf(&m)]++
			shards++
		}
	}
	return shards <= int(l.Parity) && len(found) > 0
}

// seatInGrid gives each member its drive, or marks it as away or missing.
func (s *survey) seatInGrid(p *Pool) {
	answered := map[string]bool{}
	for _, seen := range slices.Clone(s.seen) {
		d := p.byUUID(seen.label.Drive)
		if d == nil {
			if seen.newcomer() != nil {
				s.take(seen)
				_ = seen.device.Close() // nothing was written, and Welcome will enrol it
			}
			continue
		}
		answered[d.node] = true
		if err := p.canSeat(d, seen); err != nil {
			s.refuse(seen, err)
			continue
		}
		s.take(seen)
		p.seatReturning(d, seen)
	}
	for _, d := range p.Drives() {
		if d.Up() {
			continue
		}
		// Without a head's queue, nothing tells an absent node from one that has lost all its drives.
		why := s.whyAbsent(d)
		if device.Away(why) || !answered[d.node] && (p.root == nil || errors.Is(why, errSilentAtStart)) {
			p.markAbsent(d, why, flagAway)
			s.refused = slices.DeleteFunc(s.refused, func(r Refusal) bool { return r.Path == d.Path() })
		} else {
			p.markAbsent(d, why, flagStale)
		}
	}
}

// canSeat refuses a drive that has shrunk, or moved to another node, which would then hold too much of some stripes.
func (p *Pool) canSeat(d *Drive, seen sighting) error {
	if node, _ := device.SplitNode(seen.device.Path()); p.root != nil && node != d.node {
		return fmt.Errorf("it belongs in the node %s: put it back, or remove it from the pool and add it anew", d.node)
	}
	return d.fits(seen)
}

// returnFlags returns the flags that a member of a grid earns by the label with which it comes back.
func (d *Drive) returnFlags(seen sighting) flags {
	if seen.label.Epoch < d.reached {
		return flagStale | flagRolledBack
	}
	return 0
}

// seatReturning brings up a member of a grid. It has missed no write, since none counts until all its drives have it.
func (p *Pool) seatReturning(d *Drive, seen sighting) {
	if earned := d.returnFlags(seen); earned != 0 {
		d.lastFault.Store(p.changes.Load())
		d.update(func(s *status) { s.flags |= earned })
		p.log.Warn("drive is older than it was, and will be verified", "drive", d.uuid.String(), "path", seen.device.Path())
	}
	d.attach(seen, false)
}
