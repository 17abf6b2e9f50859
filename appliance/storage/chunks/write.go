package chunks

import (
	"bytes"
	"context"
	"fmt"
	"sync"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Data is a chunk to be written.
type Data struct {
	// Buffer has the frames back to back from its start. Write zeroes what
	// follows them in their last block, and changes nothing else.
	Buffer *buffer.Buffer
	// Lengths has each frame's stored length.
	Lengths []uint32
	// Header is kept in the record, for the writer to say how the frames are encoded.
	Header []byte
	// Plain is the length of the frames before they were encoded, for the totals.
	Plain int
}

// describe returns the chunk that d will be, still without an id and a stripe.
func (d Data) describe() (*Chunk, error) {
	if len(d.Lengths) == 0 || len(d.Lengths) > MaxFrames || len(d.Header) > MaxHeader {
		return nil, fmt.Errorf("a chunk can't have %d frames and a header of %d bytes: the limits are %d and %d",
			len(d.Lengths), len(d.Header), MaxFrames, MaxHeader)
	}
	c := &Chunk{plain: d.Plain, header: bytes.Clone(d.Header), frames: make([]frame, len(d.Lengths))}
	stored, start := d.Buffer.Bytes(), 0
	for i, length := range d.Lengths {
		end := start + int(length)
		if length == 0 || end > len(stored) {
			return nil, fmt.Errorf("frame %d of a chunk is empty or ends beyond its buffer", i)
		}
		c.frames[i], start = frame{uint32(end), stripe.Checksum(stored[start:end])}, end
	}
	return c, nil
}

// Write puts a chunk on the drives. It can be read at once, and is lost in a
// crash unless a transaction commits it. Always release the result.
func (s *Store) Write(ctx context.Context, data Data, p Placement) (*Pending, error) {
	c, err := data.describe()
	if err != nil {
		return nil, err
	}
	s.activity.Add(1)
	defer s.writers.enter().Add(-1)
	began := s.now()
	c.shape = s.shape(p)
	if c.stripe, err = s.stripes.Write(ctx, data.Buffer, c.Offset(c.Frames()), c.shape, space.Client); err != nil {
		return nil, s.explain(err)
	}
	c.id = ID(s.store.NewID())
	s.cache.addPending(c)
	return &Pending{store: s, chunk: c, began: began}, nil
}

// Pending is a chunk whose space is reserved, and that may have no record yet.
type Pending struct {
	store *Store
	chunk *Chunk
	began moment

	mu       sync.Mutex
	state    pendingState
	released bool
}

type pendingState uint8

const (
	reserved   pendingState = iota
	committing              // in a transaction that may yet fail
	settled                 // the space is its record's, or has been freed
)

// ID returns the chunk's id.
func (p *Pending) ID() ID { return p.chunk.id }

// Commit adds refs references, at least one, and with the first writes the
// record. It may be called again, whether or not the earlier transaction failed.
func (p *Pending) Commit(tx *store.Tx, refs int64) error {
	if refs <= 0 {
		return fmt.Errorf("chunk %d can't be committed with %d references", p.chunk.id, refs)
	}
	if !p.move(reserved, committing) {
		return p.store.Ref(tx, p.chunk.id, refs)
	}
	tx.OnAborted(func() { p.move(committing, reserved) })
	tx.OnApplied(p.applied)
	c := p.chunk
	tx.Adopt(recordKey(c.id), c.encode(refs))
	count(tx, c, 1)
	return p.store.occupy(tx, c.stripe, c.stripe.All(), p.began)
}

func (p *Pending) applied() {
	p.move(committing, settled)
	p.store.cache.commit(p.chunk)
	p.store.suspectAfter(p.began, p.chunk.id)
}

// moment is the state of the drives before some shards were written.
type moment struct {
	pool.Moment
	drivesChanged <-chan struct{}
}

func (s *Store) now() moment { return moment{s.pool.Moment(), s.pool.Changed()} }

// suspectAfter reports a chunk that was written before the drives changed and
// is recorded only now, so that the repair of that change may have passed it by.
func (s *Store) suspectAfter(began moment, id ID) {
	select {
	case <-began.drivesChanged:
		s.suspect(id)
	default:
	}
}

func (p *Pending) move(from, to pendingState) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state != from {
		return false
	}
	p.state = to
	p.freeIfAbandoned()
	return true
}

// Release frees the chunk unless it has been committed. It may be called twice.
func (p *Pending) Release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.released = true
	p.freeIfAbandoned()
}

func (p *Pending) freeIfAbandoned() {
	if p.released && p.state == reserved {
		p.state = settled
		p.store.cache.forget(p.chunk.id)
		p.store.stripes.Free(p.chunk.stripe, p.chunk.stripe.All())
	}
}

// Ref changes the references to a committed chunk. With the last, the chunk goes.
// One that has lost its record can be given up, so that whatever names it can be deleted.
func (s *Store) Ref(tx *store.Tx, id ID, delta int64) error {
	key := recordKey(id)
	record, err := tx.Get(key)
	if err != nil || record == nil && delta < 0 {
		return err
	}
	refs, body, err := splitRecord(id, record)
	switch {
	case err != nil:
		return err
	case refs+delta < 0:
		return fmt.Errorf("chunk %d has %d references, and can't give up %d", id, refs, -delta)
	case refs+delta > 0:
		tx.Put(key, append(appendRefs(make([]byte, 0, len(record)+8), refs+delta), body...))
		return nil
	}
	c, err := decodeBody(id, body)
	if err != nil {
		return err
	}
	tx.Delete(key)
	count(tx, c, -1)
	tx.OnApplied(func() { s.cache.forget(id) })
	return s.vacate(tx, c.stripe, c.stripe.All())
}
