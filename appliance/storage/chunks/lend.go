package chunks

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/stripe"
)

// ErrChecksum reports a frame that another machine has read, and found wrong.
var ErrChecksum = errors.New("a frame fails its checksum")

// Outline is all of a new chunk's record but its stripe.
type Outline struct {
	Header        []byte
	Plain         int
	Lengths, Sums []uint32 // of each frame
}

// Outline describes d to the store that is to reserve its space.
func (d Data) Outline() (Outline, error) {
	c, err := d.describe()
	if err != nil {
		return Outline{}, err
	}
	o := Outline{Header: d.Header, Plain: d.Plain, Lengths: d.Lengths}
	for _, f := range c.frames {
		o.Sums = append(o.Sums, f.sum)
	}
	return o, nil
}

func (o Outline) chunk() (*Chunk, error) {
	if len(o.Lengths) == 0 || len(o.Lengths) > MaxFrames || len(o.Sums) != len(o.Lengths) || len(o.Header) > MaxHeader {
		return nil, fmt.Errorf("a chunk can't have %d frames, %d checksums and a header of %d bytes", len(o.Lengths), len(o.Sums), len(o.Header))
	}
	c := &Chunk{plain: o.Plain, header: o.Header}
	var end uint64
	for i, length := range o.Lengths {
		if end += uint64(length); length == 0 || end > MaxSize {
			return nil, fmt.Errorf("frame %d of a chunk is empty or ends beyond its limit", i)
		}
		c.frames = append(c.frames, frame{uint32(end), o.Sums[i]})
	}
	return c, nil
}

// Reservation is the space of a chunk that another machine writes. It ends with Written or with Cancel.
type Reservation struct {
	// Devices has the drive of each shard, or nil if that has gone down.
	Devices []device.Device
	pending *Pending
	// leave takes it off the store's writers, and may be called twice.
	leave func()
}

// Reserve is the half of Write that comes before the drives.
func (s *Store) Reserve(o Outline, p Placement) (*Reservation, error) {
	c, err := o.chunk()
	if err != nil {
		return nil, err
	}
	s.activity.Add(1)
	writers := s.writers.enter()
	leave := sync.OnceFunc(func() { writers.Add(-1) })
	began := s.now()
	c.shape = s.shape(p)
	if c.stripe, err = s.stripes.Reserve(c.Offset(c.Frames()), c.shape); err != nil {
		leave()
		return nil, s.explain(err)
	}
	return &Reservation{s.stripes.Devices(c.stripe, c.stripe.All()), &Pending{store: s, chunk: c, began: began}, leave}, nil
}

// Chunk returns the chunk, which has neither an id nor its shards' checksums yet.
func (r *Reservation) Chunk() *Chunk { return r.pending.chunk }

// Written takes the checksums of the shards, all of which must be durable. If it fails, the reservation stands.
func (r *Reservation) Written(sums []uint32) (*Pending, error) {
	s, c := r.pending.store, r.pending.chunk
	if len(sums) != len(c.stripe.Shards) {
		return nil, fmt.Errorf("a stripe of %d shards can't have %d checksums", len(c.stripe.Shards), len(sums))
	}
	for i, sum := range sums {
		c.stripe.Shards[i].Sum = sum
	}
	c.id = ID(s.store.NewID())
	s.cache.addPending(c)
	r.leave()
	return r.pending, nil
}

// Fault takes the drive of a shard out of service, since it has failed the write.
func (r *Reservation) Fault(shard int, cause error) {
	s, st := r.pending.store, r.pending.chunk.stripe
	if shard >= 0 && shard < len(st.Shards) && s.pool.Drive(st.Shards[shard].Drive).Device() == r.Devices[shard] {
		s.pool.Fault(st.Shards[shard].Drive, cause)
	}
}

// Cancel frees the space. No write to it may be able to land any more.
func (r *Reservation) Cancel() {
	st := r.pending.chunk.stripe
	r.pending.store.stripes.Free(st, st.All())
	r.leave()
}

// Retained is a chunk that another machine reads. Until Release its shards keep their bytes, even if it is moved.
type Retained struct {
	Chunk *Chunk
	// Devices has the drive of each shard, or nil if reads should go round it.
	Devices []device.Device
	Release func()
}

// Retain returns a pending or committed chunk. It must not be called inside a transaction.
func (s *Store) Retain(ctx context.Context, id ID) (*Retained, error) {
	s.activity.Add(1)
	hold := s.space.Hold()
	defer hold.Release()
	c, err := s.Open(ctx, id)
	if err != nil {
		return nil, err
	}
	return &Retained{c, s.stripes.Devices(c.stripe, s.stripes.Readable(c.stripe)), hold.Retain(c.stripe.Places(c.stripe.All()))}, nil
}

// Suspect has a chunk verified and healed, since another machine has found it damaged.
func (s *Store) Suspect(id ID) { s.suspect(id) }

// Export returns what Import takes on another machine.
func (c *Chunk) Export() []byte { return c.appendBody(nil) }

// Import returns a chunk that was exported. It has no id.
func Import(exported []byte) (*Chunk, error) { return decodeBody(0, exported) }

// ReadWith is [Store.Read] on another machine, where read fills whole blocks of the stripe. It repairs nothing.
func (c *Chunk) ReadWith(first, count int, buf *buffer.Buffer, read func(s stripe.Stripe, offset int, dst []byte) error) ([]byte, error) {
	w := c.window(first, count, buf.Bytes())
	if err := read(c.stripe, w.offset, w.blocks); err != nil {
		device.Quarantine(err, buf)
		return nil, err
	}
	if !w.valid() {
		return nil, ErrChecksum
	}
	return w.frames(w.first, w.end), nil
}

// InGrid reports whether the drives are reached over a network.
func (s *Store) InGrid() bool { return s.pool.InGrid() }
