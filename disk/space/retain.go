package space

import "github.com/basaltstore/basalt/disk/pool"

// placeName tells a place from all others that are in use at the same time.
type placeName struct {
	drive  pool.DriveID
	offset int64
}

func (p Place) name() placeName { return placeName{p.Drive, p.Extents[0].Offset} }

// retention counts the readers of one place.
type retention struct {
	readers int
	freed   []Place // what was freed of it meanwhile
}

// Retain keeps just these places from being used again, until the function that it returns is called, once.
// Unlike a Hold it may last long. The places must have been looked up under this hold.
func (h Hold) Retain(places []Place) (release func()) {
	s := h.space
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.holds.retained == nil {
		s.holds.retained = make(map[placeName]retention)
	}
	for _, p := range places {
		r := s.holds.retained[p.name()]
		r.readers++
		s.holds.retained[p.name()] = r
	}
	return func() { s.endRetention(places) }
}

func (s *Space) endRetention(places []Place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range places {
		r := s.holds.retained[p.name()]
		if r.readers--; r.readers > 0 {
			s.holds.retained[p.name()] = r
			continue
		}
		delete(s.holds.retained, p.name())
		for _, freed := range r.freed {
			s.release(freed)
		}
	}
}

// postpones reports whether a place is retained, and if so frees it when that ends.
func (h *holds) postpones(p Place) bool {
	if len(h.retained) == 0 || len(p.Extents) == 0 {
		return false
	}
	r, retained := h.retained[p.name()]
	if retained {
		r.freed = append(r.freed, p)
		h.retained[p.name()] = r
	}
	return retained
}
