package space

import (
	"maps"
	"slices"
)

const (
	// discardBlocks is the shortest run worth a discard. Shorter ones would cut
	// a sparse image into splinters, and are soon used again anyway.
	discardBlocks = 256 << 10 / block
	// quietSweeps is how many sweeps a region must stay unchanged. Space that is
	// in steady use is not discarded, because a write into a hole costs more.
	quietSweeps = 3
)

// Sweep calls discard with the long free runs of each region in which space
// was freed and which has since been quiet for a few sweeps. Nothing is
// allocated there during the call. The sweep stops when discard returns false;
// what remains waits for the next.
func (s *Space) Sweep(discard func(Place) bool) {
	s.mu.Lock()
	s.sweeps++
	drives := s.drives
	s.mu.Unlock()
	for _, d := range drives {
		s.mu.Lock()
		regions := slices.Sorted(maps.Keys(d.freed))
		s.mu.Unlock()
		for _, region := range regions {
			if !s.sweepRegion(d, region, discard) {
				return
			}
		}
	}
}

func (s *Space) sweepRegion(d *drive, region int64, discard func(Place) bool) bool {
	s.discarding.Lock()
	defer s.discarding.Unlock()
	p := s.lend(d, region)
	if len(p.Extents) == 0 {
		return true
	}
	more := discard(p)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range p.Extents {
		d.mustRelease(e)
	}
	d.lent = 0
	return more
}

// lend takes the long runs of a quiet region out of the map.
func (s *Space) lend(d *drive, region int64) Place {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := Place{Drive: d.ID}
	if changed, waiting := d.freed[region]; !waiting || !d.Writable || s.sweeps-changed <= quietSweeps {
		return p
	}
	delete(d.freed, region)
	free := d.free.runs(region)
	*free = slices.DeleteFunc(*free, func(r run) bool {
		if r.length >= discardBlocks {
			p.Extents = append(p.Extents, r.extent(region))
		}
		return r.length >= discardBlocks
	})
	d.lent = p.Length()
	d.free.changed(region, -d.lent)
	return p
}
