package repair

import (
	"context"
	"time"
)

// OnRest has rest called in place of each pause between batches.
func (s *Service) OnRest(rest func(context.Context, time.Duration)) {
	s.watch(func() { s.rest = rest })
}

// SavedPlace returns the chunk id from which the respread went on when the service was made.
func (s *Service) SavedPlace() (through uint64) {
	s.watch(func() { through = uint64(s.spreading.saved.through) })
	return through
}
