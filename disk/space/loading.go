package space

import (
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/pool"
)

// loading is the time between [Space.BeginLoading] and [Space.Loaded].
type loading struct {
	// advanced is closed, and replaced, whenever more regions may be allocated in, and at the end.
	advanced chan struct{}
}

// BeginLoading lets allocation begin before all is claimed, so that a start takes no longer in a pool that holds
// more. Ends has, for each drive, the region from which on nothing remains to be claimed. Until [Space.Loaded] or
// [Space.LoadFailed] the regions before are withheld, and a call that needs more room or exact figures waits.
func (s *Space) BeginLoading(ends map[pool.DriveID]int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.drives {
		d.free.withhold(ends[d.ID])
	}
	s.loaded, s.loading = true, &loading{advanced: make(chan struct{})}
}

// NextToLoad returns, for each drive that has regions withheld, the first of the last few of them.
// Once all from there on have been claimed, [Space.LoadedNext] lets allocation use them.
func (s *Space) NextToLoad() map[pool.DriveID]int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := map[pool.DriveID]int64{}
	for _, d := range s.drives {
		if d.free.withheld > 0 {
			next[d.ID] = (d.free.withheld - 1) * d.free.pageRegions
		}
	}
	return next
}

// LoadedNext says that the regions which NextToLoad has named are claimed.
func (s *Space) LoadedNext() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.drives {
		if d.free.withheld > 0 {
			s.openLast(d)
		}
	}
	close(s.loading.advanced)
	s.loading.advanced = make(chan struct{})
}

func (s *Space) openLast(d *drive) {
	for _, e := range d.free.openLast() {
		d.mustRelease(e)
		d.freed[e.Region()] = s.sweeps
	}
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
		for d.free.withheld > 0 {
			s.openLast(d)
		}
	}
	close(s.loading.advanced)
	s.loading = nil
}

// LoadFailed ends a loading that can't be finished. The regions that are still withheld count as used from
// then on, and what lacks room without them fails with the cause.
func (s *Space) LoadFailed(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.loading.advanced)
	s.loading, s.loadErr = nil, fmt.Errorf("%w: %w", ErrNotLoaded, cause)
}

// lockLoaded takes s.mu once no loading is under way.
func (s *Space) lockLoaded() {
	s.mu.Lock()
	for s.loading != nil {
		s.awaitAdvance()
	}
}

// awaitAdvance lets go of s.mu while it waits. A loading must be under way.
func (s *Space) awaitAdvance() {
	advanced := s.loading.advanced
	s.mu.Unlock()
	<-advanced
	s.mu.Lock()
}

// whileLoading repeats an attempt for as long as it lacks room that the withheld regions might have. The caller holds s.mu.
func (s *Space) whileLoading(attempt func() error) error {
	for {
		switch err := attempt(); {
		case !errors.Is(err, ErrFull) && !errors.Is(err, errRoomIsAway), s.loading == nil && s.loadErr == nil:
			return err
		case s.loading == nil:
			return s.loadErr
		}
		s.awaitAdvance()
	}
}
