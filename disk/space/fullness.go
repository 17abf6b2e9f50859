package space

import (
	"cmp"
	"math"
	"slices"
)

// ClassUsage says how full the writable drives of a class are, in bytes of large chunks before parity.
// Room that is kept back, and room that no stripe can reach because the other drives are full, is not usable.
type ClassUsage struct {
	Class string
	// Usable is what clients can still store, and Capacity what they could store if the pool were empty.
	Usable, Capacity int64
}

// Classes reports each class that has a writable drive. emptyKeep is what Keep is told in an empty pool.
func (s *Space) Classes(emptyKeep int64) (classes []ClassUsage) {
	s.lockLoaded()
	defer s.mu.Unlock()
	for _, d := range s.drives {
		if d.Writable && !slices.ContainsFunc(classes, func(c ClassUsage) bool { return c.Class == d.Class }) {
			classes = append(classes, s.classUsage(d.Class, emptyKeep))
		}
	}
	if s.config.Grid { // a class that lies on one node takes no stripe, which is not to say that it is full
		return slices.DeleteFunc(classes, func(c ClassUsage) bool { return c.Capacity == 0 })
	}
	return classes
}

func (s *Space) classUsage(class string, emptyKeep int64) ClassUsage {
	drives := s.candidates(class, Client, nil)
	parity := min(s.config.Parity, len(drives)-1) // a small class may hold copies with less protection
	usage := ClassUsage{Class: class, Usable: s.usable(class, slices.Clone(drives), parity, math.MaxInt64)}
	scale := float64(emptyKeep) / float64(max(1, s.keep))
	for i, c := range drives {
		forRepairs := c.floor(Client) - c.floor(Repair)
		drives[i].room = max(0, c.size()-forRepairs-int64(scale*float64(c.journalShare)))
	}
	slices.SortFunc(drives, func(a, b candidate) int { return cmp.Compare(b.room, a.room) })
	usage.Capacity = max(usage.Usable, s.usable(class, drives, parity, math.MaxInt64))
	return usage
}
