package space

import (
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/pool"
)

// loading is the time between [Space.BeginLoading] and [Space.Loaded].
type loading struct {
	done chan struct{}
	// freed has the extents of withheld regions that were given back. Their claims may be yet to come.
	freed []Place
}

// BeginLoading lets allocation begin before all is claimed, so that a start takes no longer in a pool that holds
// more. Ends has, for each drive, the region from which on nothing remains to be claimed. Until [Space.Loaded] or
// [Space.LoadFailed] only those regions are used, and a call that needs more room or exact figures waits.
func (s *Space) BeginLoading(ends map[pool.DriveID]int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.drives {
		d.withheld = make([]runs, min(ends[d.ID], int64(len(d.free.regions))))
		for region := range d.withheld {
			d.withheld[region], d.free.regions[region] = d.free.regions[region], nil
			d.free.changed(int64(region), -d.withheld[region].bytes())
		}
	}
	s.loaded, s.loading = true, &loading{done: make(chan struct{})}
}

func (s runs) bytes() (n int64) {
	for _, r := range s {
		n += int64(r.length) * block
	}
	return n
}

func (d *drive) withholds(e Extent) bool { return e.Valid() && e.Region() < int64(len(d.withheld)) }

func (d *drive) claim(e Extent) error {
	if !d.withholds(e) {
		return d.free.claim(e)
	}
	if !d.withheld[e.Region()].remove(e.run()) {
		return fmt.Errorf("%w: %v are not free", ErrInconsistent, e)
	}
	return nil
}

// Loaded says that all that is committed has been claimed, so that all free space may be allocated.
func (s *Space) Loaded() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.loaded = true
	if s.loading == nil {
		return
	}
	for _, d := range s.drives {
		for region, free := range d.withheld {
			d.free.regions[region] = free
			d.free.changed(int64(region), free.bytes())
		}
		d.withheld = nil
	}
	for _, p := range s.loading.freed {
		s.release(p)
	}
	close(s.loading.done)
	s.loading = nil
}

// LoadFailed ends a loading that can't be finished. The regions that were withheld count as used from
// then on, and what lacks room without them fails with the cause.
func (s *Space) LoadFailed(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.loading.done)
	s.loading, s.loadErr = nil, fmt.Errorf("%w: %w", ErrNotLoaded, cause)
}

// lockLoaded takes s.mu once no loading is under way.
func (s *Space) lockLoaded() {
	s.mu.Lock()
	s.awaitLoading()
}

// awaitLoading lets go of s.mu while it waits.
func (s *Space) awaitLoading() {
	if l := s.loading; l != nil {
		s.mu.Unlock()
		<-l.done
		s.mu.Lock()
	}
}

// lacksRoom reports whether a failure might be cured by the regions that are withheld.
func (s *Space) lacksRoom(err error) bool {
	return (s.loading != nil || s.loadErr != nil) && (errors.Is(err, ErrFull) || errors.Is(err, errRoomIsAway))
}
