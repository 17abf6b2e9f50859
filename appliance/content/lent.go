package content

import (
	"context"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// maxLentSlices bounds those of one read that another node makes. More aren't worth its while.
const maxLentSlices = 4

// Lent is the slices that make up one read, for an [Agent] on another node. It needs no pin, and must be released.
type Lent struct {
	Slices []Slice
	Chunks []*chunks.Retained // of each slice

	store *Store
}

// Lend is ReadAt for another node. It returns nil unless all the bytes lie in a few chunks, which can be opened.
func (p *Pinned) Lend(ctx context.Context, offset, length int64) *Lent {
	if p.released.Load() {
		return nil
	}
	return p.store.lend(ctx, p, offset, min(length, p.Size()-offset), Sealing{})
}

// Lend is Pinned.Lend for the draft's bytes.
func (d *Draft) Lend(ctx context.Context, offset, length int64) *Lent {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return nil
	}
	return d.store.lend(ctx, &d.layers, offset, min(length, d.size-offset), d.options.Sealing)
}

func (s *Store) lend(ctx context.Context, l layout, offset, length int64, sealing Sealing) *Lent {
	if offset < 0 || length < MinDirect {
		return nil
	}
	lent, at := &Lent{store: s}, offset
	err := l.walk(offset, offset+length, func(e extent) error {
		if e.offset != at || e.chunk == 0 || len(lent.Slices) == maxLentSlices {
			return errStop
		}
		slice, retained, err := s.retain(ctx, e, sealing)
		if err == nil {
			lent.Slices, lent.Chunks, at = append(lent.Slices, slice), append(lent.Chunks, retained), e.end()
		}
		return err
	})
	if err != nil || at != offset+length {
		lent.Release()
		return nil
	}
	return lent
}

// Suspect has the chunks verified and healed.
func (l *Lent) Suspect() {
	for _, c := range l.Chunks {
		l.store.chunks.Suspect(c.Chunk.ID())
	}
}

// Release lets the chunks' space be used again, if they have been freed.
func (l *Lent) Release() {
	for _, c := range l.Chunks {
		c.Release()
	}
}
