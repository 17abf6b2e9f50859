package space

// Hold keeps all that is freed after it was taken from being used again. A
// reader takes one before it looks up a place, and releases it after the read.
type Hold struct {
	space      *Space
	generation int
}

// holds sorts readers and freed places into two generations. The places of one
// become free when it is the older, and its last reader has gone.
type holds struct {
	current int
	readers [2]int
	waiting [2][]Place
	// retained has the places that stay in use beyond their generation.
	retained map[placeName]retention
}

// Hold returns a hold, which must be released once, and soon.
func (s *Space) Hold() Hold {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holds.readers[s.holds.current]++
	return Hold{s, s.holds.current}
}

// Release ends the hold.
func (h Hold) Release() {
	h.space.mu.Lock()
	defer h.space.mu.Unlock()
	h.space.holds.readers[h.generation]--
	h.space.collect()
}

// Free gives places back as soon as the holds taken until now have ended.
// Nothing durable may name them any more. Freeing a place twice is a bug that
// would lose data, and panics.
func (s *Space) Free(places ...Place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := &s.holds
	h.waiting[h.current] = append(h.waiting[h.current], places...)
	s.collect()
}

func (s *Space) collect() {
	for h := &s.holds; h.readers[h.current^1] == 0; h.current ^= 1 {
		older := h.current ^ 1
		for _, p := range h.waiting[older] {
			s.release(p)
		}
		h.waiting[older] = nil
		if len(h.waiting[h.current]) == 0 {
			return
		}
	}
}

func (s *Space) release(p Place) {
	d := s.byID[p.Drive]
	if d == nil || s.holds.postpones(p) {
		return
	}
	for _, e := range p.Extents {
		if d.free.withholds(e) {
			if page := d.free.pageOf(e.Region()); s.loading != nil {
				page.freed = append(page.freed, e)
			}
			continue
		}
		d.mustRelease(e)
		d.freed[e.Region()] = s.sweeps
	}
}

func (d *drive) mustRelease(e Extent) {
	if err := d.free.release(e); err != nil {
		panic(err)
	}
}
