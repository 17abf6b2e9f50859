package content

import (
	"cmp"
	"context"
	"hash"
	"io"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// UnknownSize stands for the size of a stream that doesn't announce one.
const UnknownSize = -1

// readStep is the most that is read before it is hashed, so that it is still in the CPU's cache.
const readStep = 256 << 10

// Ingest stores a stream, and feeds its plain bytes to the hashes. It reads r to
// its end and returns its errors as they are; a stream shorter than size gives
// io.ErrUnexpectedEOF. One run is read and hashed while the one before it is
// compressed and written, or in a grid the few before it.
func (s *Store) Ingest(ctx context.Context, r io.Reader, size int64, options Options, hashes ...hash.Hash) (*Staged, error) {
	if size != UnknownSize {
		if err := checkSpan(0, size); err != nil {
			return nil, err
		}
	}
	in := ingest{source: r, size: size, hashes: hashes, options: options, builder: builder{store: s}}
	defer in.discard()
	for !in.ended {
		if err := in.step(ctx); err != nil {
			_ = in.collect(0) // so that their chunks are discarded too
			return nil, err
		}
	}
	if err := in.collect(0); err != nil {
		return nil, err
	}
	pinned, err := in.finish(in.offset)
	return (*Staged)(pinned), err
}

type ingest struct {
	source  io.Reader
	size    int64
	hashes  []hash.Hash
	options Options
	builder

	offset  int64 // of the next byte from the source
	ended   bool
	writing []chan written // the runs that are on their way to the drives, in order
}

type written struct {
	extent extent
	err    error
}

// step reads one run and starts to write it.
func (in *ingest) step(ctx context.Context) error {
	want, start := int64(maxChunkSize), in.offset
	if in.size != UnknownSize {
		want = min(want, in.size-start)
	}
	r, err := in.store.memory.newRun(ctx, int(want))
	if err != nil {
		return err
	}
	if err = in.fill(ctx, &r, min(int(want), cap(r.plain))); err == nil && r.spare != nil {
		err = in.collect(0)
	} else if err == nil {
		err = in.collect(in.store.writeDepth - 1)
	}
	if err != nil || len(r.plain) == 0 {
		r.release()
		return err
	}
	// A stream holds one spare at most, so a run without a lease is written before the next is read.
	if in.ended && len(in.writing) == 0 || r.spare != nil {
		return in.keep(in.store.writeAt(ctx, r, in.options, start, in.ended && start == 0))
	}
	in.writing = append(in.writing, in.store.startWrite(ctx, r, in.options, start))
	return nil
}

// writeAt stores a run and releases it.
func (s *Store) writeAt(ctx context.Context, r run, options Options, offset int64, mayInline bool) written {
	defer r.release()
	e, err := s.write(ctx, &r, options, mayInline)
	e.offset = offset
	return written{e, err}
}

func (s *Store) startWrite(ctx context.Context, r run, options Options, offset int64) chan written {
	result := make(chan written, 1)
	go func() { result <- s.writeAt(ctx, r, options, offset, false) }()
	return result
}

// collect waits until no more than n runs are being written, and after a failure until none is.
func (in *ingest) collect(n int) (err error) {
	for ; len(in.writing) > n || err != nil && len(in.writing) > 0; in.writing = slices.Delete(in.writing, 0, 1) {
		err = cmp.Or(err, in.keep(<-in.writing[0]))
	}
	return err
}

func (in *ingest) keep(w written) error {
	if w.err != nil {
		return w.err
	}
	return in.add(w.extent)
}

func (in *ingest) fill(ctx context.Context, r *run, n int) error {
	for at := 0; at < n && !in.ended; at = len(r.plain) {
		got, err := in.read(ctx, r.plain[at:min(n, at+readStep)])
		if err != nil {
			return err
		}
		r.plain = r.plain[:at+got]
		for _, h := range in.hashes {
			_, _ = h.Write(r.plain[at:]) // never fails
		}
	}
	// A source may report a bad signature or checksum only in place of its end.
	for in.offset == in.size && !in.ended {
		if _, err := in.read(ctx, make([]byte, 1)); err != nil {
			return err
		}
	}
	return nil
}

func (in *ingest) read(ctx context.Context, p []byte) (int, error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	n, err := in.source.Read(p)
	in.offset += int64(n)
	switch in.ended = err == io.EOF; {
	case err != nil && !in.ended:
		return 0, err
	case in.size != UnknownSize && in.offset > in.size:
		return 0, fault.Newf(fault.InvalidArgument, "the body is longer than the %d bytes announced", in.size)
	case in.ended && in.offset < in.size:
		return 0, io.ErrUnexpectedEOF
	}
	return n, nil
}
