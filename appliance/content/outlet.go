package content

import (
	"context"
	"errors"
	"io"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// minSlice is the length below which a part of a chunk isn't worth a read by another node.
const minSlice = 2 * frame.Size

// Outlet is Send for a range whose chunks an [Agent] on another node reads. It is valid while its content is pinned.
type Outlet struct {
	Offset, Length int64

	pinned  *Pinned
	sealing Sealing
}

// Outlet offers a range.
func (p *Pinned) Outlet(offset, length int64, sealing Sealing) (*Outlet, error) {
	return &Outlet{offset, length, p, sealing}, p.checkRange(offset, length)
}

// Slice is a part of a content that lies in one chunk, with all that it takes to decode it.
type Slice struct {
	Offset, Length int64
	Skip, RunSize  int
	Chunk          []byte       // as exported
	Key            *keyring.Key // nil unless the chunk is encrypted
}

// Slices calls visit with the slices in [from, to), until it returns false, and reports where it has stopped.
// Each must be released. What lies between them is to be had from Send.
func (o *Outlet) Slices(ctx context.Context, from, to int64, visit func(Slice, *chunks.Retained) bool) (end int64, _ error) {
	s := o.pinned.store
	end = min(to, o.Offset+o.Length)
	if err := o.pinned.checkRange(from, end-from); err != nil {
		return 0, err
	}
	// The last slice goes on to its chunk's end, so that no chunk is read in two halves.
	err := o.pinned.walk(from, min(end+maxChunkSize, o.Offset+o.Length), func(e extent) error {
		if e.offset >= end {
			return errStop
		}
		if end = max(end, e.end()); e.chunk == 0 || e.length < minSlice {
			return nil
		}
		slice, retained, err := s.retain(ctx, e, o.sealing)
		if err != nil {
			return err
		}
		if !visit(slice, retained) {
			end = e.end()
			return errStop
		}
		return nil
	})
	if errors.Is(err, errStop) {
		err = nil
	}
	return end, err
}

// retain returns an extent of a chunk as a slice.
func (s *Store) retain(ctx context.Context, e extent, sealing Sealing) (Slice, *chunks.Retained, error) {
	retained, err := s.chunks.Retain(ctx, e.chunk)
	if err != nil {
		return Slice{}, nil, err
	}
	key, err := s.keyOf(retained.Chunk.Header(), sealing)
	if err != nil {
		retained.Release()
		return Slice{}, nil, err
	}
	return Slice{e.offset, e.length, e.skip, e.runSize, retained.Chunk.Export(), key}, retained, nil
}

// keyOf returns the key that opens a run, or the error that reading the run would give.
func (s *Store) keyOf(runHeader []byte, sealing Sealing) (*keyring.Key, error) {
	if _, _, err := s.readFormat(runHeader, sealing); err != nil {
		return nil, err
	}
	switch h, _, _ := readHeader(runHeader); h.kind {
	case masterKey:
		key, err := s.keys.DataKey(h.keyID)
		return &key, err
	case customerKey:
		return sealing.key, nil
	default:
		return nil, nil
	}
}

// Send writes a part of the range from this machine, which reads around damage and has it healed.
func (o *Outlet) Send(ctx context.Context, w io.Writer, offset, length int64) error {
	return o.pinned.Send(ctx, w, offset, length, o.sealing)
}

// Suspect has the chunk at an offset healed. Send would not notice damage that is only in its parity.
func (o *Outlet) Suspect(offset int64) error {
	return o.pinned.walk(offset, offset+1, chunksOnly(func(id chunks.ID) error {
		o.pinned.store.chunks.Suspect(id)
		return nil
	}))
}
