package space

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// Request asks for room for some shards, each on a drive of its own.
type Request struct {
	Class    string
	Lengths  []int64 // whole blocks
	Priority Priority
	// Avoid names drives that must not be chosen.
	Avoid []pool.DriveID
}

// candidate is a drive with the bytes that a request may take from it.
type candidate struct {
	*drive
	room int64
}

// candidates returns the writable drives of a class, the roomiest first. The
// result is valid while s.mu is held.
func (s *Space) candidates(class string, priority Priority, avoid []pool.DriveID) []candidate {
	list := s.scratch[:0]
	for _, d := range s.drives {
		if d.Writable && d.Class == class && !slices.Contains(avoid, d.ID) {
			list = append(list, candidate{d, max(0, d.free.bytes+d.lent-d.floor(priority))})
		}
	}
	slices.SortFunc(list, func(a, b candidate) int { return cmp.Compare(b.room, a.room) })
	s.scratch = list
	return list
}

// Writable returns how many drives of a class take new shards.
func (s *Space) Writable(class string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.drives {
		if d.Writable && d.Class == class {
			n++
		}
	}
	return n
}

var errLent = errors.New("the room is being discarded")

// Allocate reserves a place for each length, or none at all. It chooses the
// drives with the most room, which lets drives of unequal size fill up together.
func (s *Space) Allocate(r Request) ([]Place, error) {
	places, err := s.allocate(r)
	if errors.Is(err, errLent) {
		s.discarding.Lock()
		defer s.discarding.Unlock()
		return s.allocate(r)
	}
	return places, err
}

func (s *Space) allocate(r Request) ([]Place, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.loaded {
		return nil, ErrNotLoaded
	}
	n := len(r.Lengths)
	chosen := s.candidates(r.Class, r.Priority, r.Avoid)
	if len(chosen) < n {
		return nil, fmt.Errorf("%w: class %q has %d, and %d are needed", ErrTooFewDrives, r.Class, len(chosen), n)
	}
	longest := slices.Max(r.Lengths)
	for _, c := range chosen[:n] {
		if c.room < longest {
			return nil, ErrFull
		}
		if c.free.bytes < longest {
			return nil, errLent
		}
	}
	// Rotating the shards spreads parity, which is seldom read, over all the drives.
	s.turn++
	places, extents := make([]Place, n), make([]Extent, n)
	for i, length := range r.Lengths {
		d := chosen[(i+s.turn)%n].drive
		places[i] = Place{d.ID, d.free.take(extents[i:i:i+1], length)}
		for _, e := range places[i].Extents {
			if _, waiting := d.freed[e.Region()]; waiting {
				d.freed[e.Region()] = s.sweeps
			}
		}
	}
	return places, nil
}
