package content

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

var errReleased = errors.New("content used after its release")

// Pinned is a content that stays readable and unchanged until Release, whatever
// happens to its records. It is safe for concurrent reads.
type Pinned struct {
	store    *Store
	content  Content
	released atomic.Bool
	ahead    atomic.Pointer[readAhead] // made by the first ReadAt that could use it
}

// Pin keeps c, which was read in tx, readable after tx. It keeps c itself, so
// Clone one that aliases a cursor's value. In a view it may return ErrMoved.
func (s *Store) Pin(tx *store.Tx, c Content) (*Pinned, error) {
	taken := 0
	err := c.eachID(func(id uint64) error {
		if !s.pins.pinAt(id, tx.Seq()) {
			return ErrMoved
		}
		taken++
		return nil
	})
	if err == nil {
		return &Pinned{store: s, content: c}, nil
	}
	_ = c.eachID(func(id uint64) error { // fails as it did above, or not at all
		if taken--; taken >= 0 {
			s.pins.unpin(id)
		}
		return nil
	})
	return nil, err
}

// Content returns what is pinned.
func (p *Pinned) Content() Content { return p.content }

// Size returns the length in bytes.
func (p *Pinned) Size() int64 { return p.content.size }

// Clone returns a second pin on the same content, to be released on its own.
func (p *Pinned) Clone() *Pinned {
	_ = p.content.eachID(func(id uint64) error { // it decoded when it was pinned
		p.store.pins.pin(id)
		return nil
	})
	return &Pinned{store: p.store, content: p.content}
}

// Release ends the pin, once reads have returned. It may be called twice, and on nil.
func (p *Pinned) Release() {
	if p == nil || p.released.Swap(true) {
		return
	}
	p.ahead.Load().close()
	_ = p.content.eachID(func(id uint64) error { // it decoded when it was pinned
		p.store.pins.unpin(id)
		return nil
	})
}

func (p *Pinned) checkRange(offset, length int64) error {
	if p.released.Load() {
		return errReleased
	}
	if offset < 0 || length < 0 || length > p.Size()-offset {
		return fault.Newf(fault.InvalidRange, "%d bytes at offset %d lie outside an object of %d", length, offset, p.Size())
	}
	return nil
}

// walk calls visit with the extents in [from, to), clipped to it.
func (p *Pinned) walk(from, to int64, visit func(extent) error) error {
	return walk(p.store.db.ViewNoWait, p.content, from, to, visit)
}

func walk(view func(func(*store.Tx) error) error, c Content, from, to int64, visit func(extent) error) error {
	if to = min(to, c.size); from >= to {
		return nil
	}
	if c.form == formLong {
		return walkMap(view, c, from, to, visit)
	}
	return c.eachShort(func(e extent) error {
		if e.end() <= from || e.offset >= to {
			return nil
		}
		return visit(e.clip(from, to))
	})
}

// EachChunk calls visit, outside any transaction, with the chunk of each
// extent, so a chunk may come more than once.
func (p *Pinned) EachChunk(visit func(chunks.ID) error) error {
	return p.walk(0, p.Size(), chunksOnly(visit))
}

// ReadAt fills dst from offset and returns how much it read, which is less than
// len(dst) only at the end or with an error. Sequential calls are prefetched for.
func (p *Pinned) ReadAt(ctx context.Context, dst []byte, offset int64, sealing Sealing) (int, error) {
	if p.released.Load() {
		return 0, errReleased
	}
	return p.store.readAt(ctx, p, p.Size(), &p.ahead, dst, offset, sealing)
}

// SeekData returns the first offset at or after the given one that isn't in a
// hole, or fault.NoData.
func (p *Pinned) SeekData(ctx context.Context, offset int64) (int64, error) {
	return seekData(ctx, p, p.Size(), offset)
}

// SeekHole returns the first offset at or after the given one that is in a
// hole; the end counts as one. At or past the end it returns fault.NoData.
func (p *Pinned) SeekHole(ctx context.Context, offset int64) (int64, error) {
	return seekHole(ctx, p, p.Size(), p.content.allocated, offset)
}

// NewReader returns a reader of a range, with a pin of its own until it is closed.
func (p *Pinned) NewReader(ctx context.Context, offset, length int64, sealing Sealing) io.ReadCloser {
	if err := p.checkRange(offset, length); err != nil {
		return &rangeReader{err: err}
	}
	source := p.Clone()
	read := func(dst []byte, at int64) (int, error) { return source.ReadAt(ctx, dst, at, sealing) }
	return &rangeReader{source: source, read: read, at: offset, end: offset + length}
}

type rangeReader struct {
	source  *Pinned
	read    func(dst []byte, at int64) (int, error)
	at, end int64
	err     error
}

func (r *rangeReader) Read(dst []byte) (n int, _ error) {
	if r.err == nil && r.at == r.end {
		r.err = io.EOF
	}
	if r.err == nil {
		n, r.err = r.read(dst[:min(int64(len(dst)), r.end-r.at)], r.at)
		r.at += int64(n)
	}
	return n, r.err
}

func (r *rangeReader) Close() error {
	r.source.Release()
	return nil
}
