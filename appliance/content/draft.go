package content

import (
	"context"
	"sync"
	"sync/atomic"
)

// maxOverlay is the number of changes that a draft keeps in memory before it
// folds them into a map. It bounds the transaction that does so.
const maxOverlay = 2048

// Draft is a content under change: an overlay of writes and holes on a pinned
// base. Nobody else sees the changes until Save. It is safe for concurrent use.
type Draft struct {
	store *Store

	mu      sync.RWMutex
	options Options
	layers
	size   int64
	dirty  bool
	closed bool

	open   *slab   // takes the next write
	sealed []*slab // on their way to the drives, oldest first

	digest digest
	ahead  atomic.Pointer[readAhead]
}

// NewDraft begins to change base, whose pin it takes over. A nil base is empty.
func (s *Store) NewDraft(base *Pinned, options Options) *Draft {
	if base == nil {
		base = &Pinned{store: s}
	}
	base.ahead.Swap(nil).close()
	d := &Draft{store: s, options: options, layers: layers{base: base}, size: base.Size()}
	if d.size == 0 {
		d.digest.reset()
	}
	return d
}

// SetOptions applies to the bytes that haven't left for the drives yet.
func (d *Draft) SetOptions(options Options) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.options = options
}

// Size returns the length in bytes.
func (d *Draft) Size() int64 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.size
}

// Allocated estimates the plain bytes that aren't holes. It is exact after Save.
func (d *Draft) Allocated() int64 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	n := d.base.content.allocated
	for _, e := range d.overlay {
		if !e.isHole() {
			n += e.length
		}
	}
	return min(n, d.size)
}

// Dirty reports whether the draft has changed since it began or was last saved.
func (d *Draft) Dirty() bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.dirty
}

// ReadAt is Pinned.ReadAt for the draft's bytes.
func (d *Draft) ReadAt(ctx context.Context, dst []byte, offset int64) (int, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return 0, errReleased
	}
	return d.store.readAt(ctx, &d.layers, d.size, &d.ahead, dst, offset, d.options.Sealing)
}

// SeekData is Pinned.SeekData for the draft's bytes.
func (d *Draft) SeekData(ctx context.Context, offset int64) (int64, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return seekData(ctx, &d.layers, d.size, offset)
}

// SeekHole is Pinned.SeekHole for the draft's bytes.
func (d *Draft) SeekHole(ctx context.Context, offset int64) (int64, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if len(d.overlay) == 0 {
		return seekHole(ctx, &d.layers, d.size, d.base.content.allocated, offset)
	}
	return seekHole(ctx, &d.layers, d.size, 0, offset)
}

// prepare readies the draft for a change to a range, and makes room in the overlay.
// The caller holds d.mu.
func (d *Draft) prepare(ctx context.Context, offset, length int64) error {
	if err := checkSpan(offset, length); err != nil {
		return err
	}
	if d.closed {
		return errReleased
	}
	d.ahead.Swap(nil).close()
	if len(d.overlay) >= maxOverlay {
		return d.settle(ctx)
	}
	return nil
}

// put lays e over the draft, and takes over its pin.
func (d *Draft) put(e extent) {
	d.overlay.lay(d.store, e)
	d.size, d.dirty = max(d.size, e.end()), true
	d.digest.changed(e.offset)
}

// WriteAt copies p into the draft, which grows as needed. The bytes go to the
// drives in the background. If that fails they stay in the draft, and a later
// WriteAt or Save tries again and reports it. After an error a prefix of p may
// have been written.
func (d *Draft) WriteAt(ctx context.Context, p []byte, offset int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prepare(ctx, offset, int64(len(p))); err != nil {
		return err
	}
	same := d.digest.repeats(p, offset)
	return d.bufferAll(ctx, p[same:], offset+int64(same))
}

func (d *Draft) bufferAll(ctx context.Context, p []byte, offset int64) error {
	for len(p) > 0 {
		n, err := d.bufferWrite(ctx, p, offset)
		if err != nil {
			return err
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

// Truncate sets the size. What it adds is a hole.
func (d *Draft) Truncate(ctx context.Context, size int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prepare(ctx, size, 0); err != nil {
		return err
	}
	switch {
	case size == 0:
		d.abandonSlabs()
		d.rebase(&Pinned{store: d.store})
		d.digest.reset()
	case size < d.size:
		d.put(extent{offset: size, length: d.size - size})
	}
	d.size, d.dirty = size, true
	return nil
}

// Punch makes a hole of a range. The size stays.
func (d *Draft) Punch(ctx context.Context, offset, length int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prepare(ctx, offset, length); err != nil {
		return err
	}
	if length = min(length, d.size-offset); length > 0 {
		d.put(extent{offset: offset, length: length})
	}
	return nil
}

// CloneRange lays a piece over the draft at offset. It shares the piece's
// chunks and moves no data. After an error a prefix may have been laid.
func (d *Draft) CloneRange(ctx context.Context, offset int64, piece Piece) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.cloneRange(ctx, offset, piece)
}

func (d *Draft) cloneRange(ctx context.Context, offset int64, piece Piece) error {
	if err := d.prepare(ctx, offset, piece.Length); err != nil {
		return err
	}
	at := offset
	holeUpTo := func(end int64) {
		if end > at {
			d.put(extent{offset: at, length: end - at})
		}
	}
	err := piece.walkAt(ctx, offset, func(e extent) error {
		holeUpTo(e.offset)
		d.store.pinExtent(e)
		d.put(e)
		at = e.end()
		if len(d.overlay) < maxOverlay {
			return nil
		}
		return d.settle(ctx)
	})
	if err == nil {
		holeUpTo(offset + piece.Length)
	}
	return err
}

// Pin returns the draft's present bytes, which later changes don't touch.
func (d *Draft) Pin(ctx context.Context) (*Pinned, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prepare(ctx, 0, 0); err != nil {
		return nil, err
	}
	if err := d.settle(ctx); err != nil {
		return nil, err
	}
	return d.base.Clone(), nil
}

// Close drops what hasn't been saved. It may be called twice.
func (d *Draft) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	d.ahead.Swap(nil).close()
	d.abandonSlabs()
	d.rebase(&Pinned{store: d.store})
}

// rebase replaces the base and the overlay with one content.
func (d *Draft) rebase(base *Pinned) {
	d.overlay.clear(d.store)
	d.base.Release()
	d.base = base
}
