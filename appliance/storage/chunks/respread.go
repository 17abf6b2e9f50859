package chunks

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// current returns the shape that a chunk should have today. One that leaves its width to the drives has the pool's parity.
func (s *Store) current(shape stripe.Shape) stripe.Shape {
	if shape.Data == 0 {
		shape.Parity = s.pool.Parity()
	}
	if s.pool.InGrid() {
		shape.Parity = max(1, shape.Parity)
	}
	return shape
}

// Respread writes a committed chunk anew, unless it lies as a new one of its placement would. If no
// better stripe fits, it reads nothing and the error is Unplaced. Beyond repair, the error is fault.Damaged.
func (s *Store) Respread(ctx context.Context, id ID) error {
	return s.rewrite(ctx, id, func(c *Chunk) (*Chunk, error) {
		shape := s.current(c.shape)
		if s.stripes.Judge().Of(c.stripe, shape) == stripe.Right {
			return nil, nil
		}
		better, err := s.stripes.Improve(c.stripe, shape)
		if err != nil {
			return nil, err
		}
		image, err := s.stripes.Fetch(ctx, c.stripe, c.stripe.DataShards(), 0)
		if err == nil {
			err = s.stripes.Refill(ctx, better, image, shape.Class)
			image.Release()
		}
		if err == nil {
			return c.at(shape, better), nil
		}
		s.stripes.Free(better, better.All())
		if errors.Is(err, stripe.ErrLost) {
			return s.restripeFrames(ctx, c, shape, space.Repair)
		}
		return nil, err
	})
}

// Uncommitted returns an id above those of all chunks so far, and the chunks that have no record yet. Every
// chunk that is neither among them nor committed will be laid out after the call began, and get a higher id.
func (s *Store) Uncommitted(ctx context.Context) (next ID, pending []Entry, err error) {
	next = ID(s.store.NewID())
	if err := s.writers.await(ctx); err != nil {
		return 0, nil, err
	}
	for i := range s.cache.shards {
		shard := &s.cache.shards[i]
		shard.mu.Lock()
		for _, c := range shard.pending {
			pending = append(pending, Entry{c.id, c.stripe, s.current(c.shape)})
		}
		shard.mu.Unlock()
	}
	return next, pending, nil
}

// writers counts the chunks between the choice of their shape and their entry among the pending ones, or their new record.
type writers struct {
	present atomic.Pointer[atomic.Int64]

	mu      sync.Mutex
	earlier []*atomic.Int64
}

// enter returns the count that the writer must lower by one when it is through.
func (w *writers) enter() *atomic.Int64 {
	for {
		count := w.present.Load()
		if count == nil {
			w.present.CompareAndSwap(nil, new(atomic.Int64))
			continue
		}
		count.Add(1)
		if w.present.Load() == count {
			return count
		}
		count.Add(-1)
	}
}

// await returns once those who had entered before the call are through.
func (w *writers) await(ctx context.Context) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if count := w.present.Swap(nil); count != nil {
		w.earlier = append(w.earlier, count)
	}
	for ; ctx.Err() == nil; pause.For(ctx, 5*time.Millisecond) {
		if w.earlier = slices.DeleteFunc(w.earlier, func(count *atomic.Int64) bool { return count.Load() == 0 }); len(w.earlier) == 0 {
			return nil
		}
	}
	return context.Cause(ctx)
}
