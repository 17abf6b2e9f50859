package assembly

import (
	"context"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/space"
)

// sites answers for a grid's engine what the objects ask about the reach of their writes.
type sites struct{ *engine.Engine }

// Reach covers both the ring and the stripes into which it is sealed.
func (s sites) Reach() space.Reach {
	reach := s.Stripes.Space().Reach(s.Pool.JournalClass())
	reach.Sites = reach.Sites && s.Journal.RingSpansSites()
	return reach
}

func (s sites) PlacementSpansSites(p chunks.Placement) bool { return s.Chunks.WouldSpanSites(p) }

func (s sites) ChunkSpansSites(ctx context.Context, id chunks.ID) (bool, error) {
	c, err := s.Chunks.Open(ctx, id)
	return err == nil && s.Chunks.SpansSites(c), err
}
