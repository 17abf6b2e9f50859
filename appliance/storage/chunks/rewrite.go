package chunks

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

var errOvertaken = errors.New("the chunk was rewritten meanwhile")

// Copy writes a chunk's frames, as they are, as a new chunk with another
// placement. The result is as that of Write.
func (s *Store) Copy(ctx context.Context, c *Chunk, p Placement) (*Pending, error) {
	defer s.writers.enter().Add(-1)
	began := s.now()
	defer s.space.Hold().Release()
	c, err := s.Open(ctx, c.id) // it may have moved since the caller opened it
	if err != nil {
		return nil, err
	}
	next, err := s.restripe(ctx, c, s.shape(p), space.Client)
	if err != nil {
		return nil, s.explain(err)
	}
	next.id = ID(s.store.NewID())
	s.cache.addPending(next)
	return &Pending{store: s, chunk: next, began: began}, nil
}

// Order tells Mend what to do with the shard on each drive.
type Order struct {
	// Verify has the drives whose shards are read, and replaced if they are wrong.
	Verify func(pool.DriveID) bool
	// Leave has the drives whose shards are replaced in any case. None of them takes new shards.
	Leave func(pool.DriveID) bool
}

// Mend replaces a committed chunk's shards as ordered, and returns how many it
// found damaged. If no drive can take them, the whole chunk is written as a
// narrower stripe with the same parity. Beyond repair, the error is fault.Damaged.
//
// A shard that is only away is not worth a narrower stripe. It stays if there is no place for it, and
// the error is then fault.Unavailable or fault.Full, unless there were other shards to replace.
func (s *Store) Mend(ctx context.Context, id ID, order Order) (damaged int, err error) {
	err = s.rewrite(ctx, id, func(c *Chunk) (next *Chunk, err error) {
		next, damaged, err = s.mend(ctx, c, order)
		return next, err
	})
	return damaged, err
}

func (s *Store) mend(ctx context.Context, c *Chunk, order Order) (next *Chunk, damaged int, err error) {
	leave := c.stripe.On(order.Leave)
	want := leave | c.stripe.On(order.Verify)
	if want == 0 {
		return nil, 0, nil
	}
	image, err := s.stripes.Fetch(ctx, c.stripe, want, c.stripe.On(order.Verify))
	if errors.Is(err, stripe.ErrLost) {
		next, err = s.restripeFrames(ctx, c, s.current(c.shape), space.Repair)
		return next, c.stripe.Parity() + 1, err
	} else if err != nil {
		return nil, 0, err
	}
	damaged = image.Damaged.Count()
	var mended stripe.Stripe
	// A bad sector can make a drive hang, and would do so again at every verification.
	replace := leave | image.Damaged | image.Stuck&^c.stripe.On(s.onlyAway)
	if replace != 0 {
		mended, err = s.stripes.Mend(image, replace, c.shape.Class, space.Repair)
	}
	urgent := replace &^ (leave & c.stripe.On(s.onlyAway))
	if Unplaced(err) && urgent != 0 && urgent != replace {
		mended, err = s.stripes.Mend(image, urgent, c.shape.Class, space.Repair)
	}
	image.Release()
	switch {
	case Unplaced(err) && urgent != 0:
		next, err = s.restripe(ctx, c, s.current(c.shape), space.Repair)
	case err == nil && replace != 0:
		next = c.at(c.shape, mended)
	}
	return next, damaged, err
}

func (s *Store) onlyAway(id pool.DriveID) bool {
	d := s.pool.Drive(id)
	return d.Away() && !d.Draining()
}

// Move takes a committed chunk's shard from one drive to another.
func (s *Store) Move(ctx context.Context, id ID, from, to pool.DriveID) error {
	var avoid []pool.DriveID
	for _, d := range s.pool.Drives() {
		if d.ID() != to {
			avoid = append(avoid, d.ID())
		}
	}
	return s.rewrite(ctx, id, func(c *Chunk) (*Chunk, error) {
		shard := c.stripe.On(func(d pool.DriveID) bool { return d == from })
		if shard == 0 {
			return nil, nil
		}
		image, err := s.stripes.Fetch(ctx, c.stripe, shard, 0)
		if errors.Is(err, stripe.ErrLost) {
			return nil, damaged(id, err)
		} else if err != nil {
			return nil, err
		}
		defer image.Release()
		if image.Damaged&^shard != 0 {
			s.suspect(id)
		}
		moved, err := s.stripes.Mend(image, shard, c.shape.Class, space.Client, avoid...)
		return c.at(c.shape, moved), err
	})
}

// at returns the same chunk in another stripe.
func (c *Chunk) at(shape stripe.Shape, st stripe.Stripe) *Chunk {
	next := *c
	next.shape, next.stripe = shape, st
	return &next
}

func (s *Store) restripe(ctx context.Context, c *Chunk, shape stripe.Shape, priority space.Priority) (*Chunk, error) {
	image, err := s.stripes.Fetch(ctx, c.stripe, c.stripe.DataShards(), 0)
	if errors.Is(err, stripe.ErrLost) {
		return s.restripeFrames(ctx, c, shape, priority)
	} else if err != nil {
		return nil, err
	}
	defer image.Release()
	st, err := s.stripes.Restripe(ctx, image, shape, priority)
	return c.at(shape, st), err
}

// restripeFrames is for a stripe with too few whole shards, whose frames may still all be had.
func (s *Store) restripeFrames(ctx context.Context, c *Chunk, shape stripe.Shape, priority space.Priority) (*Chunk, error) {
	buf, err := s.salvage.Get(ctx, c.Room(0, c.Frames()))
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	if err := s.recoverFrames(ctx, c.window(0, c.Frames(), buf.Bytes())); err != nil {
		return nil, err
	}
	st, err := s.stripes.Write(ctx, buf, c.stripe.Size, shape, priority)
	return c.at(shape, st), err
}

// rewrite lets write put some or all of a chunk's shards in new places, and
// then switches the record to them. Write returns nil to leave it as it is.
func (s *Store) rewrite(ctx context.Context, id ID, write func(*Chunk) (*Chunk, error)) error {
	defer s.writers.enter().Add(-1)
	for ctx.Err() == nil {
		began := s.now()
		old, next, err := s.prepare(id, write)
		if err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, stripe.ErrLost) {
			return s.explain(err)
		} else if err != nil || next == nil {
			return err
		}
		if err = s.swap(old, next, began); !errors.Is(err, errOvertaken) {
			s.suspectAfter(began, id)
			return err
		}
	}
	return context.Cause(ctx)
}

// prepare reads the record past the cache, which a pass over all chunks would only flush.
func (s *Store) prepare(id ID, write func(*Chunk) (*Chunk, error)) (old, next *Chunk, err error) {
	defer s.space.Hold().Release()
	if old, err = s.peek(id); err == nil {
		next, err = write(old)
	}
	return old, next, err
}

func (s *Store) swap(old, next *Chunk, began moment) error {
	fresh, given := next.stripe.Without(old.stripe), old.stripe.Without(next.stripe)
	applied, worse := false, s.worsens(old, next)
	s.ownTransactions.Add(1)
	err := s.store.Update(func(tx *store.Tx) error {
		current, refs, err := getRecord(tx, old.id)
		if err != nil {
			return err
		}
		if current.stripe.Without(old.stripe)|old.stripe.Without(current.stripe) != 0 {
			return errOvertaken
		}
		tx.Freeing()
		if worse {
			if err := noteWorsened(tx, old.id); err != nil {
				return err
			}
		}
		tx.Put(recordKey(old.id), next.encode(refs))
		tx.OnApplied(func() {
			applied = true
			s.cache.forget(old.id)
		})
		return errors.Join(s.vacate(tx, old.stripe, given), s.occupy(tx, next.stripe, fresh, began))
	})
	// Once applied, the record may be on the drives even if the journal failed.
	if !applied {
		s.stripes.Free(next.stripe, fresh)
	}
	return err
}
