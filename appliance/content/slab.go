package content

import (
	"context"
	"slices"
)

// maxSealed is the number of slabs that a draft has on their way to the drives.
const maxSealed = 2

// slab is a run that a draft fills with its writes in their order of arrival,
// wherever they belong in the file. So small writes cost what they write. It is
// immutable once sealed, and serves reads until it is retired.
type slab struct {
	run
	mayInline bool
	hashed    chan struct{} // closed when the digest no longer reads it
	done      chan struct{} // closed when the first attempt has set written
	written   written
}

// bufferWrite copies as much of p as fits into the open slab, and returns how much that was.
func (d *Draft) bufferWrite(ctx context.Context, p []byte, offset int64) (int, error) {
	if i := d.overlay.from(offset); d.open != nil && i < len(d.overlay) {
		if e := d.overlay[i]; e.slab == d.open && e.offset <= offset {
			e = e.clip(offset, MaxSize)
			d.dirty = true
			return copy(d.open.plain[e.skip:][:e.length], p), nil
		}
	}
	if err := d.makeRoom(ctx, len(p)); err != nil {
		return 0, err
	}
	s := d.open
	n := min(len(p), cap(s.plain)-len(s.plain))
	d.put(extent{offset: offset, length: int64(n), skip: len(s.plain), slab: s})
	s.plain = append(s.plain, p[:n]...)
	return n, nil
}

// makeRoom leaves an open slab that isn't full. Most files are small, so a slab
// starts in a spare and moves to a lease when it outgrows that.
func (d *Draft) makeRoom(ctx context.Context, want int) error {
	if d.open != nil && !d.open.full() {
		return nil
	}
	if d.open != nil && d.open.spare != nil {
		larger, err := d.store.memory.newRun(ctx, maxChunkSize)
		if err != nil {
			return err
		}
		if cap(larger.plain) > spareSize {
			larger.plain = append(larger.plain, d.open.plain...)
			d.open.release()
			d.open.run = larger
			return nil
		}
		larger.release()
	}
	if d.open != nil {
		if err := d.retireDownTo(ctx, maxSealed-1); err != nil {
			return err
		}
		d.seal(ctx, true)
	}
	size := 0
	if want > spareSize || len(d.sealed) > 0 {
		size = maxChunkSize
	}
	r, err := d.store.memory.newRun(ctx, size)
	if err == nil {
		d.open = &slab{run: r}
	}
	return err
}

// seal starts to write the open slab.
func (d *Draft) seal(ctx context.Context, background bool) {
	s, extents := d.open, 0
	d.open = nil
	for _, e := range d.overlay {
		if e.slab == s {
			extents++
		}
	}
	if extents == 0 {
		s.release()
		return
	}
	// Each extent of an inline run has a copy of it.
	s.mayInline, s.done = extents == 1, make(chan struct{})
	d.sealed = append(d.sealed, s)
	d.digest.feed(d.overlay, len(s.plain) > spareSize)
	options := d.options
	start(background, func() {
		defer close(s.done)
		d.attempt(context.WithoutCancel(ctx), s, options)
	})
}

func (d *Draft) attempt(ctx context.Context, s *slab, options Options) {
	s.written.extent, s.written.err = d.store.write(ctx, &s.run, options, s.mayInline)
}

// retireDownTo waits for the oldest sealed slabs, and points their extents at what was stored.
func (d *Draft) retireDownTo(ctx context.Context, n int) error {
	for len(d.sealed) > n {
		s := d.sealed[0]
		<-s.done
		if s.written.err != nil {
			d.attempt(ctx, s, d.options)
			if s.written.err != nil {
				return s.written.err
			}
		}
		stored := s.written.extent
		for i := range d.overlay {
			if e := &d.overlay[i]; e.slab == s {
				e.slab, e.chunk, e.inline, e.runSize = nil, stored.chunk, stored.inline, stored.runSize
				d.store.pinExtent(*e)
			}
		}
		d.free(s)
		d.sealed = slices.Delete(d.sealed, 0, 1)
	}
	return nil
}

func (d *Draft) free(s *slab) {
	await(s.done)
	await(s.hashed)
	d.store.unpinExtent(s.written.extent)
	s.release()
}

// flush writes out all slabs, so that every extent of the overlay names stored bytes.
func (d *Draft) flush(ctx context.Context) error {
	if d.open != nil {
		d.seal(ctx, false)
	}
	return d.retireDownTo(ctx, 0)
}

// abandonSlabs must be followed by clearing the overlay.
func (d *Draft) abandonSlabs() {
	if d.open != nil {
		d.free(d.open)
	}
	for _, s := range d.sealed {
		d.free(s)
	}
	d.open, d.sealed = nil, nil
}
