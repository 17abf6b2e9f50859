package chunks

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Open returns a pending or committed chunk. It must not be called inside a transaction.
func (s *Store) Open(_ context.Context, id ID) (*Chunk, error) {
	c, changes := s.cache.get(id)
	if c != nil {
		return c, nil
	}
	c, err := s.peek(id)
	if err != nil {
		return nil, err
	}
	s.cache.fill(c, changes)
	return c, nil
}

func (s *Store) peek(id ID) (c *Chunk, err error) {
	s.ownTransactions.Add(1)
	err = s.store.ViewNoWait(func(tx *store.Tx) (err error) {
		c, _, err = getRecord(tx, id)
		return err
	})
	return c, err
}

// Room returns the size of the buffer that Read needs for count frames from first on.
func (c *Chunk) Room(first, count int) int {
	_, length := stripe.Span(c.Offset(first), c.Offset(first+count))
	return length
}

// Degraded reports whether some of the chunk's data is on a drive that is down, or that reads go round.
// It is then cheapest to read whole, since each part needs the same columns of the others.
func (s *Store) Degraded(c *Chunk) bool {
	return c.stripe.DataShards()&^s.stripes.Readable(c.stripe) != 0
}

// window is the whole blocks that hold some frames of a chunk.
type window struct {
	chunk      *Chunk
	first, end int // frames
	offset     int // of blocks, in the stripe
	blocks     []byte
}

func (c *Chunk) window(first, count int, memory []byte) window {
	offset, length := stripe.Span(c.Offset(first), c.Offset(first+count))
	return window{c, first, first + count, offset, memory[:length]}
}

// frames returns the stored bytes of the frames [first, end).
func (w window) frames(first, end int) []byte {
	return w.blocks[w.chunk.Offset(first)-w.offset : w.chunk.Offset(end)-w.offset]
}

func (w window) frameValid(i int) bool {
	return stripe.Checksum(w.frames(i, i+1)) == w.chunk.frames[i].sum
}

func (w window) valid() bool {
	for i := w.first; i < w.end; i++ {
		if !w.frameValid(i) {
			return false
		}
	}
	return true
}

// Read returns count frames from first on, back to back and verified. They
// are valid until buf, which needs [Chunk.Room], is released. Damage is read
// around, and reported for healing; beyond that the error is fault.Damaged,
// or fault.Unavailable if the shards on nodes that are away might make up for it.
func (s *Store) Read(ctx context.Context, c *Chunk, first, count int, buf *buffer.Buffer) ([]byte, error) {
	if first < 0 || count <= 0 || count > c.Frames()-first || c.Room(first, count) > len(buf.Bytes()) {
		return nil, fmt.Errorf("chunk %d has no %d frames from %d on that fit %d bytes", c.id, count, first, len(buf.Bytes()))
	}
	s.activity.Add(1)
	w := c.window(first, count, buf.Bytes())
	small := count <= maxHotFrames
	if small && s.hot.get(w) && w.valid() {
		return w.frames(w.first, w.end), nil
	}
	// The chunk may have moved since it was opened. Under the hold its new place stays its own.
	defer s.space.Hold().Release()
	c, err := s.Open(ctx, c.id)
	if err != nil {
		return nil, err
	}
	if w.chunk = c; small && s.readWider(w) {
		return w.frames(w.first, w.end), nil
	}
	if err = s.fill(ctx, &w, buf); err == nil && w.valid() {
		if small {
			s.hot.put(w)
		}
		return w.frames(w.first, w.end), nil
	}
	wrong, err := s.recover(ctx, w, !errors.Is(err, device.ErrGone) && !errors.Is(err, device.ErrTimeout))
	if wrong {
		s.suspect(c.id)
	}
	if err != nil {
		return nil, explainAbsence(err)
	}
	return w.frames(w.first, w.end), nil
}

// fill reads w, whose blocks are in buf, and verifies nothing. When a drive is
// late it starts again without that one, in memory that the drive can't reach.
func (s *Store) fill(ctx context.Context, w *window, buf *buffer.Buffer) (err error) {
	st := w.chunk.stripe
	for range st.Parity() + 1 {
		if err = s.stripes.Read(st, w.offset, w.blocks); errors.Is(err, device.ErrGone) {
			err = s.stripes.ReadAround(ctx, st, w.offset, w.blocks)
		}
		if !device.Quarantine(err, buf) {
			break
		}
		w.blocks = buffer.Aligned(len(w.blocks))
	}
	return err
}

// readWider fills w from a read that takes in its neighbours, if they are likely
// to be wanted. It leaves all trouble to the plain read.
func (s *Store) readWider(w window) bool {
	c := w.chunk
	first, end := s.hot.widen(c, w.first, w.end)
	if end-first == w.end-w.first || s.Degraded(c) {
		return false
	}
	buf := s.hot.pool.TryGet(hotReadBytes)
	if buf == nil {
		return false
	}
	defer buf.Release()
	wide := c.window(first, end-first, buf.Bytes())
	err := s.stripes.Read(c.stripe, wide.offset, wide.blocks)
	if device.Quarantine(err, buf) || device.Away(err) {
		return false
	}
	if err != nil || !wide.valid() {
		s.suspect(c.id)
		return false
	}
	s.hot.put(wide)
	copy(w.frames(w.first, w.end), wide.frames(w.first, w.end))
	return true
}

// recover fills w with the help of parity: at one go if it can, and otherwise
// frame by frame. It reports whether there is more wrong than a missing drive.
func (s *Store) recover(ctx context.Context, w window, wrong bool) (bool, error) {
	tries := 0
	err := s.stripes.Recover(ctx, w.chunk.stripe, w.offset, w.blocks, func() bool { tries++; return w.valid() })
	if errors.Is(err, stripe.ErrLost) {
		err = s.recoverFrames(ctx, w)
	}
	return wrong || tries > 1, err
}

func (s *Store) recoverFrames(ctx context.Context, w window) error {
	c := w.chunk
	var scratch []byte
	for i := w.first; i < w.end; i++ {
		if room := c.Room(i, 1); room > len(scratch) {
			scratch = buffer.Aligned(room)
		}
		one := c.window(i, 1, scratch)
		err := s.stripes.Read(c.stripe, one.offset, one.blocks)
		if errors.Is(err, device.ErrTimeout) {
			scratch = buffer.Aligned(len(scratch))
			one = c.window(i, 1, scratch)
		}
		if err != nil || !one.valid() {
			err = s.stripes.Recover(ctx, c.stripe, one.offset, one.blocks, one.valid)
		}
		if errors.Is(err, stripe.ErrLost) {
			return damaged(c.id, fmt.Errorf("frame %d: %w", i, err))
		} else if err != nil {
			return err
		}
		copy(w.frames(i, i+1), one.frames(i, i+1))
	}
	return nil
}
