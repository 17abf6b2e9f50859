package content

import (
	"context"
	"encoding/binary"
	"hash/crc32"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/buffer"
)

const (
	// maxChunkSize is the most plain bytes in one run.
	maxChunkSize = 4 << 20
	// maxInline is the most stored bytes of a frame that stays in its extent: a page, encrypted.
	maxInline = 4096 + frame.TagSize
	// maxHeader is room for the header of any run.
	maxHeader = 40
)

// run gathers plain bytes that are to be stored together, in a lease or a spare.
type run struct {
	memory *memory
	lease  lease
	spare  *spare
	plain  []byte // its capacity is what the run can take
}

// newRun returns room for want bytes, or for fewer if memory is short.
func (m *memory) newRun(ctx context.Context, want int) (r run, err error) {
	r.memory = m
	if want > frame.Size {
		if r.lease, err = m.lease(ctx, want, buffer.RoundUp); err != nil {
			return run{}, err
		}
	}
	if r.lease.buffer != nil {
		r.plain = r.lease.buffer.Bytes()[:0:r.lease.plain]
	} else {
		r.spare = m.spare()
		r.plain = r.spare[:0]
	}
	return r, nil
}

func (r *run) full() bool { return len(r.plain) == cap(r.plain) }

func (r *run) release() {
	r.lease.release()
	if r.spare != nil {
		r.memory.spares.Put(r.spare)
	}
	*r = run{}
}

// write stores a run, which it leaves as it is. It returns an extent of the
// whole run at offset zero, with a pin on its chunk.
func (s *Store) write(ctx context.Context, r *run, options Options, mayInline bool) (extent, error) {
	e := extent{length: int64(len(r.plain)), runSize: len(r.plain)}
	format, header, err := s.newFormat(make([]byte, 0, maxHeader), options.Sealing)
	if err != nil {
		return e, err
	}
	scratch := s.memory.scratch()
	first := s.codec.Encode(scratch[:], plainFrame(r.plain, 0), format, 0)
	if mayInline && len(r.plain) <= frame.Size && len(first) <= maxInline {
		e.inline = sealInline(header, first)
		s.memory.endScratch(scratch)
		return e, nil
	}
	stored, lengths, err := s.encode(ctx, r, format, first, scratch[:])
	s.memory.endScratch(scratch)
	if err != nil {
		return e, err
	}
	if stored != r.lease.buffer {
		defer stored.Release()
	}
	data := chunks.Data{Buffer: stored, Lengths: lengths, Header: header, Plain: len(r.plain)}
	pending, err := s.chunks.Write(ctx, data, options.Placement)
	if options.OrDefault && chunks.Unplaced(err) {
		pending, err = s.chunks.Write(ctx, data, chunks.Placement{})
	}
	if err != nil {
		return e, err
	}
	e.chunk = pending.ID()
	s.pins.create(uint64(e.chunk), pin{pending: pending})
	return e, nil
}

func plainFrame(plain []byte, index int) []byte {
	return plain[index*frame.Size : min((index+1)*frame.Size, len(plain))]
}

// encode returns a run's frames back to back, the first of which is given.
// While they are all verbatim, that is the run's own lease and nothing is
// copied. Otherwise it is a working buffer.
func (s *Store) encode(ctx context.Context, r *run, format frame.Format, first, scratch []byte) (*buffer.Buffer, []uint32, error) {
	lengths := make([]uint32, frame.Count(len(r.plain)))
	out, at, stored := r.lease.buffer, 0, first
	for i := range lengths {
		plain, own := plainFrame(r.plain, i), out != r.lease.buffer
		if own {
			scratch = out.Bytes()[at:]
		}
		if i > 0 {
			stored = s.codec.Encode(scratch, plain, format, i)
		}
		if !own && (out == nil || !format.Verbatim(len(stored), len(plain))) {
			var err error
			room := buffer.RoundUp((len(lengths)-1)*(frame.Size+frame.TagSize) + frame.Room)
			if out, err = s.memory.pool.Get(ctx, room); err != nil {
				return nil, nil, err
			}
			copy(out.Bytes(), r.plain[:at])
		}
		if into := out.Bytes()[at:]; &into[0] != &stored[0] {
			copy(into, stored)
		}
		lengths[i] = uint32(len(stored))
		at += len(stored)
	}
	return out, lengths, nil
}

func inlineSum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

func sealInline(header, stored []byte) []byte {
	b := append(append(make([]byte, 0, len(header)+len(stored)+crc32.Size), header...), stored...)
	return binary.LittleEndian.AppendUint32(b, inlineSum(b))
}

// openInline returns the format and the frame of an inline run.
func (s *Store) openInline(b []byte, sealing Sealing) (frame.Format, []byte, error) {
	n := len(b) - crc32.Size
	if n < 0 || inlineSum(b[:n]) != binary.LittleEndian.Uint32(b[n:]) {
		return frame.Format{}, nil, malformed("an inline body")
	}
	return s.readFormat(b[:n], sealing)
}
