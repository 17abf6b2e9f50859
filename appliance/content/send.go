package content

import (
	"context"
	"io"

	"github.com/basaltstore/basalt/appliance/content/frame"
)

const (
	// sendDepth is the number of fetches that a download has under way.
	sendDepth = 3
	// sendStep is how much is decoded for one write to the client.
	sendStep = 8 * frame.Size
)

// Pacer is a writer that can wait until its client has room for more. A download that gets no lease waits
// in this way, holding no buffer, rather than block in Write while it holds a spare.
type Pacer interface {
	AwaitRoom() error
}

// Send writes a range to w, reading ahead of it. Frames that are stored as they
// came go from the drives' buffer to w without a copy. w is given nothing that
// hasn't been checked, and nothing at all if the key is wrong.
func (p *Pinned) Send(ctx context.Context, w io.Writer, offset, length int64, sealing Sealing) error {
	if err := p.checkRange(offset, length); err != nil {
		return err
	}
	s := sender{store: p.store, w: w, sealing: sealing, planned: offset, end: offset + length}
	defer s.abandon()
	if err := p.walk(offset, s.end, func(e extent) error { return s.add(ctx, e) }); err != nil {
		return err
	}
	return s.sendWithoutLease(ctx, extent{offset: s.planned, length: s.end - s.planned})
}

type sender struct {
	store   *Store
	w       io.Writer
	sealing Sealing

	planned, end int64 // what lies before planned is sent or in the queue
	queue        []*fetch
}

func (s *sender) add(ctx context.Context, e extent) error {
	if e.offset > s.planned {
		if err := s.sendWithoutLease(ctx, extent{offset: s.planned, length: e.offset - s.planned}); err != nil {
			return err
		}
	}
	if e.chunk == 0 {
		return s.sendWithoutLease(ctx, e)
	}
	for s.planned < e.end() {
		if err := s.enqueue(ctx, e.clip(s.planned, MaxSize)); err != nil {
			return err
		}
	}
	return nil
}

// enqueue deals with a prefix of e.
func (s *sender) enqueue(ctx context.Context, e extent) error {
	if err := s.drainTo(s.store.sendDepth - 1); err != nil {
		return err
	}
	f, err := s.store.newFetch(ctx, e)
	if err != nil {
		return err
	}
	scratch := 0
	if !f.verbatim(frame.Format{}) {
		scratch = min(sendStep, int(f.length))
	}
	if ok, err := f.takeLease(ctx, s.store.memory, scratch); err != nil {
		return err
	} else if !ok {
		return s.sendPaced(ctx, e.clip(0, e.offset+int64(spareSize-e.skip%frame.Size)))
	}
	if s.planned = f.end(); s.planned == s.end && len(s.queue) == 0 {
		s.store.load(ctx, &f, f.lease.buffer)
	} else {
		s.store.startLoad(ctx, &f)
	}
	s.queue = append(s.queue, &f)
	return nil
}

func (s *sender) drainTo(n int) error {
	for ; len(s.queue) > n; s.queue = s.queue[1:] {
		if err := s.sendFetch(s.queue[0]); err != nil {
			return err
		}
		s.queue[0].release()
	}
	return nil
}

func (s *sender) sendFetch(f *fetch) error {
	format, err := s.store.format(f, s.sealing)
	if err != nil {
		return err
	}
	return s.sendLoaded(f, format)
}

func (s *sender) sendLoaded(f *fetch, format frame.Format) error {
	if f.verbatim(format) {
		_, err := s.w.Write(f.stored[f.skip%frame.Size:][:f.length])
		return err
	}
	scratch := f.lease.buffer.Bytes()[f.room(int(f.length)):]
	// Compression can save exactly what encryption adds, and then no room was set aside.
	if len(scratch) == 0 {
		spare := s.store.memory.spare()
		defer s.store.memory.spares.Put(spare)
		scratch = spare[:]
	}
	for at := f.offset; at < f.end(); {
		part := scratch[:min(int64(len(scratch)), f.end()-at)]
		if at == f.offset && int64(len(part)) < f.length {
			part = part[:len(part)-f.skip%frame.Size] // so that no frame is decoded twice
		}
		if err := s.store.decode(f, format, part, at); err != nil {
			return err
		}
		if _, err := s.w.Write(part); err != nil {
			return err
		}
		at += int64(len(part))
	}
	return nil
}

// sendPaced is sendWithoutLease for an extent that fits one spare, which it takes only once the client has room.
func (s *sender) sendPaced(ctx context.Context, e extent) error {
	err := s.drainTo(0)
	if pacer, ok := s.w.(Pacer); ok && err == nil {
		err = pacer.AwaitRoom()
	}
	if err != nil {
		return err
	}
	return s.sendWithoutLease(ctx, e)
}

// sendWithoutLease empties the queue and sends e, which may be a hole, without a lease.
func (s *sender) sendWithoutLease(ctx context.Context, e extent) error {
	if err := s.drainTo(0); err != nil || e.length == 0 {
		return err
	}
	spare := s.store.memory.spare()
	defer s.store.memory.spares.Put(spare)
	for s.planned < e.end() {
		part := e.clip(s.planned, s.planned+spareSize)
		if part.isHole() {
			clear(spare[:part.length])
		} else if err := s.store.readExtent(ctx, part, spare[:part.length], s.sealing, nil); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if _, err := s.w.Write(spare[:part.length]); err != nil {
			return err
		}
		s.planned = part.end()
	}
	return nil
}

func (s *sender) abandon() {
	for _, f := range s.queue {
		f.release()
	}
}
