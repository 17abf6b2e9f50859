package repair

import (
	"context"
	"time"
)

// OnRest has rest called in place of each pause between batches.
func (s *Service) OnRest(rest func(context.Context, time.Duration)) {
	s.watch(func() { s.rest = rest })
}
