package content

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// maxCopies is how many copied chunks a relocation remembers, for the extents that name them again.
const maxCopies = 1024

// Relocate returns the same bytes with every chunk in a placement, or nil if they
// are there already. It needs no key. Chunks are copied rather than moved, so that
// others who share them keep their own placement. Inline bytes stay with the metadata.
// pace is called before each copy with its plain size, and may wait.
func (p *Pinned) Relocate(ctx context.Context, placement chunks.Placement, pace func(bytes int) error) (*Staged, error) {
	s := p.store
	err := p.EachChunk(func(id chunks.ID) error {
		c, err := s.chunks.Open(ctx, id)
		if err == nil && !s.chunks.Placed(c, placement) {
			return errStop
		}
		return err
	})
	if !errors.Is(err, errStop) {
		return nil, err
	}
	r := relocation{builder{store: s}, placement, pace, map[chunks.ID]chunks.ID{}}
	defer r.discard()
	defer r.forget()
	err = p.walk(0, p.Size(), func(e extent) (err error) {
		if e.chunk != 0 {
			if e.chunk, err = r.place(ctx, e); err != nil {
				return err
			}
		}
		return r.share(e)
	})
	if err != nil {
		return nil, err
	}
	pinned, err := r.finish(p.Size())
	return (*Staged)(pinned), err
}

type relocation struct {
	builder
	placement chunks.Placement
	pace      func(bytes int) error
	copies    map[chunks.ID]chunks.ID // each holds a pin
}

// place returns the chunk that takes the place of an extent's.
func (r *relocation) place(ctx context.Context, e extent) (chunks.ID, error) {
	if id, copied := r.copies[e.chunk]; copied {
		return id, nil
	}
	c, err := r.store.chunks.Open(ctx, e.chunk)
	if err != nil || r.store.chunks.Placed(c, r.placement) {
		return e.chunk, err
	}
	if err := r.pace(e.runSize); err != nil {
		return 0, err
	}
	pending, err := r.store.chunks.Copy(ctx, c, r.placement)
	if err != nil {
		return 0, err
	}
	if len(r.copies) == maxCopies {
		r.forget()
	}
	r.store.pins.create(uint64(pending.ID()), pin{pending: pending})
	r.copies[e.chunk] = pending.ID()
	return pending.ID(), nil
}

func (r *relocation) forget() {
	for _, id := range r.copies {
		r.store.pins.unpin(uint64(id))
	}
	clear(r.copies)
}

// Uses reports whether any bytes of c lie in a chunk that matches.
func (s *Store) Uses(tx *store.Tx, c Content, matches func(chunks.ID) bool) (bool, error) {
	err := s.EachChunk(tx, c, func(id chunks.ID) error {
		if matches(id) {
			return errStop
		}
		return nil
	})
	if errors.Is(err, errStop) {
		return true, nil
	}
	return false, err
}
