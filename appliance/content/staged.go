package content

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Staged is a content that has been written but that no record holds yet.
// Always defer Discard: it frees the content unless it was committed.
type Staged Pinned

// Size returns the length in bytes.
func (s *Staged) Size() int64 { return s.content.size }

// Commit returns the content for one record that tx writes. After a
// transaction that failed, or for a further record, it may be called again.
func (s *Staged) Commit(tx *store.Tx) (Content, error) {
	if s.released.Load() {
		return Content{}, errReleased
	}
	return s.content, s.store.Share(tx, s.content)
}

// Pin makes the content readable, and a source for Compose, beyond Discard.
func (s *Staged) Pin() *Pinned { return (*Pinned)(s).Clone() }

// Discard ends the staging. It may be called twice, and on nil.
func (s *Staged) Discard() { (*Pinned)(s).Release() }

// Piece is a range of a pinned content.
type Piece struct {
	Source         *Pinned
	Offset, Length int64
}

// walkAt calls visit with the piece's extents, moved so that the piece starts at offset.
func (p Piece) walkAt(ctx context.Context, offset int64, visit func(extent) error) error {
	if err := p.Source.checkRange(p.Offset, p.Length); err != nil {
		return err
	}
	if err := checkSpan(offset, p.Length); err != nil {
		return err
	}
	return p.Source.walk(p.Offset, p.Offset+p.Length, func(e extent) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		e.offset += offset - p.Offset
		return visit(e)
	})
}

// checkSpan refuses a range that no content can have.
func checkSpan(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return fault.New(fault.InvalidArgument, "an offset or a length is negative")
	case length > MaxSize-offset:
		return fault.Newf(fault.TooLarge, "an object can't be longer than %d bytes", int64(MaxSize))
	}
	return nil
}

// Compose joins pieces end to end. It shares their chunks and moves no data, so
// each piece stays under the key that it was written with.
func (s *Store) Compose(ctx context.Context, pieces []Piece) (*Staged, error) {
	if len(pieces) == 1 && pieces[0].Offset == 0 && pieces[0].Length == pieces[0].Source.Size() {
		if err := pieces[0].Source.checkRange(0, 0); err != nil {
			return nil, err
		}
		return (*Staged)(pieces[0].Source.Clone()), nil
	}
	b := builder{store: s}
	defer b.discard()
	var size int64
	for _, p := range pieces {
		if err := p.walkAt(ctx, size, b.share); err != nil {
			return nil, err
		}
		size += p.Length
	}
	pinned, err := b.finish(size)
	return (*Staged)(pinned), err
}
