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
	// Beside names the drives of the stripe's other shards, and Parity is the stripe's.
	// Those drives aren't chosen either, and in a grid they count against their domains.
	Beside []pool.DriveID
	Parity int
}

func (r Request) excludes(id pool.DriveID) bool {
	return slices.Contains(r.Avoid, id) || slices.Contains(r.Beside, id)
}

// candidate is a drive with the bytes that a request may take from it.
type candidate struct {
	*drive
	room int64
	// need and then turn say which drives of a grid are preferred.
	need, turn int64
}

// candidates returns the writable drives of a class, outside a grid the roomiest first.
// The result is valid while s.mu is held.
func (s *Space) candidates(class string, priority Priority, excluded func(pool.DriveID) bool) []candidate {
	list := s.gather(class, priority, excluded, false)
	if !s.config.Grid {
		slices.SortFunc(list, func(a, b candidate) int { return cmp.Compare(b.room, a.room) })
	}
	return list
}

// gather is candidates in no order, and with the drives that are away if that is asked for. Excluded may be nil.
func (s *Space) gather(class string, priority Priority, excluded func(pool.DriveID) bool, withAway bool) []candidate {
	list, sel := s.scratch[:0], selectionOf(class)
	for _, d := range s.drives {
		if (d.Writable || withAway && d.Away) && sel.has(d) && (excluded == nil || !excluded(d.ID)) {
			list = append(list, candidate{drive: d, room: max(0, d.free.bytes+d.lent-d.floor(priority))})
		}
	}
	s.scratch = list
	return list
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

// choose returns a drive for each shard, which may yet lack the room for it.
func (s *Space) choose(r Request) (chosen []candidate, _ error) {
	if s.config.Grid {
		err := s.whileLoading(func() (err error) {
			chosen, err = s.chooseInGrid(r)
			return err
		})
		return chosen, err
	}
	n, drives := len(r.Lengths), s.candidates(r.Class, r.Priority, r.excludes)
	if len(drives) < n {
		return nil, fmt.Errorf("%w: class %q has %d, and %d are needed", ErrTooFewDrives, r.Class, len(drives), n)
	}
	return drives[:n], nil
}

func (s *Space) allocate(r Request) ([]Place, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.loaded {
		return nil, ErrNotLoaded
	}
	n := len(r.Lengths)
	chosen, err := s.choose(r)
	if err != nil {
		return nil, err
	}
	longest := slices.Max(r.Lengths)
	for _, c := range chosen {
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
