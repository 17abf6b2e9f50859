package content

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/chunks"
	"github.com/basaltstore/basalt/appliance/store"
)

// Place rewrites those of the content's chunks that don't have the placement,
// and reports whether there were any. It needs no key, and every content that
// shares a chunk moves with it. Inline bytes stay with the metadata.
func (p *Pinned) Place(ctx context.Context, placement chunks.Placement) (moved bool, err error) {
	err = p.EachChunk(func(id chunks.ID) error {
		c, err := p.store.chunks.Open(ctx, id)
		if err != nil || p.store.chunks.Placed(c, placement) {
			return err
		}
		moved = true
		return p.store.chunks.Rewrite(ctx, id, placement)
	})
	return moved, err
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
