package content

import (
	"context"
	"hash"
	"io"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Agent encodes and decodes runs on a node that doesn't have the pool open, for an [Intake] or an [Outlet] on
// the one that has. It shares out its memory as a Store does. It is safe for concurrent use.
type Agent struct {
	store Store // has only its memory and its codec
}

// NewAgent returns an agent that works in the given buffers.
func NewAgent(buffers *buffer.Pool) *Agent {
	return &Agent{Store{memory: newMemory(buffers), codec: frame.NewCodec()}}
}

// Run is some plain bytes in an agent's memory. It must be released.
type Run struct {
	agent *Agent
	run   run
}

// NewRun returns room for want bytes, or for fewer if that is more than a chunk holds or memory is short.
func (a *Agent) NewRun(ctx context.Context, want int64) (*Run, error) {
	want = min(want, maxChunkSize)
	r, err := a.store.memory.newRun(ctx, int(want))
	if err != nil {
		return nil, err
	}
	r.plain = r.plain[:min(int(want), cap(r.plain))]
	return &Run{a, r}, nil
}

// Bytes returns the plain bytes.
func (r *Run) Bytes() []byte { return r.run.plain }

// Leased reports whether the run is within the agent's budget. A transfer may have only one that isn't.
func (r *Run) Leased() bool { return r.run.spare == nil }

// Release gives the memory back. It may be called twice.
func (r *Run) Release() { r.run.release() }

// Encode calls store with the run as a chunk, which is valid until that returns. The run stays as it is.
func (r *Run) Encode(ctx context.Context, recipe Recipe, store func(chunks.Data) error) error {
	s := &r.agent.store
	format, header := recipe.format(make([]byte, 0, maxHeader))
	scratch := s.memory.scratch()
	first := s.codec.Encode(scratch[:], plainFrame(r.run.plain, 0), format, 0)
	stored, lengths, err := s.encode(ctx, &r.run, format, first, scratch[:])
	s.memory.endScratch(scratch)
	if err != nil {
		return err
	}
	if stored != r.run.lease.buffer {
		defer stored.Release()
	}
	return store(chunks.Data{Buffer: stored, Lengths: lengths, Header: header, Plain: len(r.run.plain)})
}

// Cut reads a stream as Ingest does, and hands its runs to take, which must release each. It stops if that fails.
func (a *Agent) Cut(ctx context.Context, source io.Reader, size int64, hashes []hash.Hash, take func(*Run) error) error {
	for in := (ingest{source: source, size: size, hashes: hashes}); !in.ended; {
		want := int64(maxChunkSize)
		if size != UnknownSize {
			want = size - in.offset
		}
		r, err := a.NewRun(ctx, want)
		if err != nil {
			return err
		}
		room := len(r.run.plain)
		r.run.plain = r.run.plain[:0]
		if err = in.fill(ctx, &r.run, room); err == nil && len(r.run.plain) > 0 {
			err = take(r)
		} else {
			r.Release()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Fetch is a read by an agent of the frames that hold a part of a slice. It must be released.
type Fetch struct {
	agent  *Agent
	fetch  fetch
	format frame.Format
}

// NewFetch returns a fetch of as much of a slice, from an offset in the content on, as there is memory for. That may be nil.
func (a *Agent) NewFetch(ctx context.Context, s Slice, from int64) (*Fetch, error) {
	source, err := chunks.Import(s.Chunk)
	if err != nil {
		return nil, err
	}
	h, _, err := readHeader(source.Header())
	if err != nil {
		return nil, err
	}
	if source.Frames() != frame.Count(s.RunSize) || s.Skip < 0 || int64(s.Skip)+s.Length > int64(s.RunSize) || (h.kind != noKey) != (s.Key != nil) {
		return nil, malformed("an extent")
	}
	// The id only keeps the extent from passing for a hole.
	e := extent{offset: s.Offset, length: s.Length, skip: s.Skip, runSize: s.RunSize, chunk: 1}
	f := &Fetch{agent: a, fetch: fetch{extent: e.clip(from, MaxSize), source: source}, format: frame.Format{Compression: h.compression}}
	if s.Key != nil {
		if f.format.Cipher, err = s.Key.Recover(h.key); err != nil {
			return nil, err
		}
	}
	scratch := 0
	if !f.fetch.verbatim(f.format) {
		scratch = min(sendStep, int(f.fetch.length))
	}
	if ok, err := f.fetch.takeLease(ctx, a.store.memory, scratch); !ok {
		return nil, err
	}
	return f, nil
}

// End returns the offset in the content at which the fetch ends.
func (f *Fetch) End() int64 { return f.fetch.end() }

// Load has read fill whole blocks of the chunk's stripe, and verifies the frames. Damage gives chunks.ErrChecksum.
func (f *Fetch) Load(read func(s stripe.Stripe, offset int, dst []byte) error) (err error) {
	first, count := f.fetch.frames(int(f.fetch.length))
	f.fetch.stored, err = f.fetch.source.ReadWith(first, count, f.fetch.lease.buffer, read)
	return err
}

// Send writes the plain bytes of a fetch that has been loaded.
func (f *Fetch) Send(w io.Writer) error {
	return (&sender{store: &f.agent.store, w: w}).sendLoaded(&f.fetch, f.format)
}

// Release gives the memory back. It may be called twice.
func (f *Fetch) Release() { f.fetch.release() }
