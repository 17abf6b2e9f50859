package content

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/buffer"
)

// fetchSize is the most plain bytes in one read from the drives. They are then
// still in the CPU's cache when they have been checked and are copied on.
const fetchSize = 1 << 20

// fetch is a read of the frames that hold an extent of a chunk.
type fetch struct {
	extent
	source *chunks.Chunk
	lease  lease
	done   chan struct{} // nil unless it runs in the background

	stored []byte // the frames back to back, checked
	err    error
}

// newFetch returns a fetch of the start of e, which ends on a multiple of
// fetchSize in the run so that no frame is read twice. A degraded chunk is not split.
func (s *Store) newFetch(ctx context.Context, e extent) (fetch, error) {
	source, err := s.chunks.Open(ctx, e.chunk)
	if err != nil {
		return fetch{}, err
	}
	if source.Frames() != frame.Count(e.runSize) {
		return fetch{}, malformed("an extent")
	}
	f := fetch{extent: e, source: source}
	if !s.chunks.Degraded(source) {
		f.length = min(e.length, int64(fetchSize-e.skip%fetchSize))
	}
	return f, nil
}

// frames returns the frames that hold n bytes from the fetch's start.
func (f *fetch) frames(n int) (first, count int) {
	first = f.skip / frame.Size
	return first, frame.Count(f.skip+n) - first
}

func (f *fetch) room(n int) int { return f.source.Room(f.frames(n)) }

// takeLease finds a buffer with extra bytes at its end, for a fetch that it may
// shorten. It reports false if memory is short.
func (f *fetch) takeLease(ctx context.Context, m *memory, extra int) (_ bool, err error) {
	f.lease, err = m.lease(ctx, int(f.length), func(plain int) int { return f.room(plain) + extra })
	if f.lease.buffer == nil {
		return false, err
	}
	f.length = int64(f.lease.plain)
	return true, nil
}

func (s *Store) load(ctx context.Context, f *fetch, into *buffer.Buffer) {
	first, count := f.frames(int(f.length))
	f.stored, f.err = s.chunks.Read(ctx, f.source, first, count, into)
}

// startLoad fills the fetch's lease in the background.
func (s *Store) startLoad(ctx context.Context, f *fetch) {
	f.done = make(chan struct{})
	go func() {
		defer close(f.done)
		s.load(ctx, f, f.lease.buffer)
	}()
}

func (f *fetch) release() {
	await(f.done)
	f.lease.release()
}

// format waits for the frames, and returns how to decode them.
func (s *Store) format(f *fetch, sealing Sealing) (frame.Format, error) {
	await(f.done)
	if f.err != nil {
		return frame.Format{}, f.err
	}
	format, _, err := s.readFormat(f.source.Header(), sealing)
	return format, err
}

// verbatim reports whether the fetch's frames are stored as their plain bytes.
func (f *fetch) verbatim(format frame.Format) bool {
	first, count := f.frames(int(f.length))
	plain := min((first+count)*frame.Size, f.runSize) - first*frame.Size
	return format.Verbatim(f.source.Offset(first+count)-f.source.Offset(first), plain)
}

// decode fills dst with the content's bytes from offset, which the fetch holds.
func (s *Store) decode(f *fetch, format frame.Format, dst []byte, offset int64) error {
	origin := f.source.Offset(f.skip / frame.Size)
	for at := f.skip + int(offset-f.offset); len(dst) > 0; {
		i, skip := at/frame.Size, at%frame.Size
		plain := min(frame.Size, f.runSize-i*frame.Size)
		n := min(len(dst), plain-skip)
		stored := f.stored[f.source.Offset(i)-origin : f.source.Offset(i+1)-origin]
		if err := s.codec.DecodePart(dst[:n], stored, format, i, plain, skip); err != nil {
			return fault.Newf(fault.Damaged, "frame %d of chunk %d does not decode", i, f.chunk)
		}
		dst, at = dst[n:], at+n
	}
	return nil
}

// readExtent fills dst, which is as long as e. It holds no buffer when it returns.
func (s *Store) readExtent(ctx context.Context, e extent, dst []byte, sealing Sealing, ahead *readAhead) error {
	switch {
	case e.slab != nil:
		copy(dst, e.slab.plain[e.skip:])
		return nil
	case e.inline != nil:
		format, stored, err := s.openInline(e.inline, sealing)
		if err == nil && s.codec.DecodePart(dst, stored, format, 0, e.runSize, e.skip) != nil {
			return malformed("an inline body")
		}
		return err
	}
	for at := e.offset; at < e.end(); {
		n, err := ahead.read(dst[at-e.offset:], at, sealing)
		if n == 0 && err == nil {
			n, err = s.readNow(ctx, e.clip(at, MaxSize), dst[at-e.offset:], sealing)
		}
		if err != nil {
			return err
		}
		at += int64(n)
	}
	return nil
}

// readNow reads a prefix of e through a working buffer, and returns its length.
func (s *Store) readNow(ctx context.Context, e extent, dst []byte, sealing Sealing) (int, error) {
	f, err := s.newFetch(ctx, e)
	if err != nil {
		return 0, err
	}
	working, err := s.memory.pool.Get(ctx, f.room(int(f.length)))
	if err != nil {
		return 0, err
	}
	defer working.Release()
	s.load(ctx, &f, working)
	format, err := s.format(&f, sealing)
	if err != nil {
		return 0, err
	}
	return int(f.length), s.decode(&f, format, dst[:f.length], f.offset)
}
