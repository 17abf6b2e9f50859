package journal

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// AttachedRingNodes lists the nodes that held the ring when this head took over, and whose copies it attached.
// The head before needs every ring node for its read lease, so each of these can tell when that lease ends.
// It is empty in a grid that has never had a ring.
func (j *Journal) AttachedRingNodes() []string { return j.attached }

// findCopies looks up the drives that the manifest names. One that was rolled back counts as a copy that is lost.
func (j *Journal) findCopies() {
	var attached []replica
	for _, id := range j.manifest.drives {
		d := j.pool.Drive(id)
		if d == nil {
			continue
		}
		c := replica{d, d.Device()}
		if c.intact() && j.pool.InGrid() {
			attached = append(attached, c)
		}
		if d.RolledBack() && !j.options.Salvage {
			c.device = nil
		}
		j.ring.copies = append(j.ring.copies, c)
	}
	j.attached = nodesOf(attached)
	j.tellRing(j.ring.copies)
}

func nodesOf(copies []replica) (nodes []string) {
	for _, c := range copies {
		nodes = append(nodes, c.drive.Node())
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

func (j *Journal) tellRing(copies []replica) {
	if j.options.OnRing != nil && j.pool.InGrid() {
		j.options.OnRing(nodesOf(copies))
	}
}

// blameAbsence keeps a ring from being called damaged while a copy that may have the records is away.
func (j *Journal) blameAbsence(damage error) error {
	for _, c := range j.ring.copies {
		if c.drive.Away() {
			return fmt.Errorf("%w: the journal needs its copy on %s, whose node is away", pool.ErrTooFewDrives, c.drive)
		}
	}
	return damage
}

// nextSeat returns the index of the candidate for the next copy, or -1. Among drives that are equally fit, a
// grid's copies go round the failure domains, and round the nodes within each. They never all lie in one.
func (j *Journal) nextSeat(candidates, chosen []replica) int {
	domainOf := j.pool.DomainsOf((*pool.Drive).Accepts)
	held, onNode := map[pool.Domain]int{}, map[string]int{}
	for _, c := range chosen {
		held[domainOf(c.drive)]++
		onNode[c.drive.Node()]++
	}
	better := func(a, b *pool.Drive) bool {
		return cmp.Or(j.unfitness(a)-j.unfitness(b), held[domainOf(a)]-held[domainOf(b)], onNode[a.Node()]-onNode[b.Node()]) < 0
	}
	best := -1
	for i, c := range candidates {
		switch mine := held[domainOf(c.drive)]; {
		case !j.pool.InGrid():
			return i
		case j.options.PlantRingOnOneNode:
			if best < 0 || mine > held[domainOf(candidates[best].drive)] {
				best = i
			}
		case mine == j.pool.Parity() || !c.intact():
		case best < 0 || better(c.drive, candidates[best].drive):
			best = i
		}
	}
	return best
}

// RingSpansSites reports whether the ring's copies are in two sites or more. A node without a site counts as one. It doesn't block.
func (j *Journal) RingSpansSites() bool {
	drives := *j.ringDrives.Load()
	return slices.ContainsFunc(drives, func(id pool.DriveID) bool { return j.pool.Drive(id).Domain() != j.pool.Drive(drives[0]).Domain() })
}
