package stripe

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// shardGoal is the size of data that earns a stripe one more data shard.
// Smaller shards would save little space and cost a request each.
const shardGoal = 16 << 10

// Shape is how a stripe is to be laid out.
type Shape struct {
	Class string
	// Data is the most data shards; 0 means as many as the drives allow.
	Data   int
	Parity int
}

// Validate returns an error that names the limit which the shape breaks.
func (h Shape) Validate() error {
	if h.Data < 0 || h.Data > MaxData || h.Parity < 0 || h.Parity > MaxParity {
		return fmt.Errorf("a stripe can't be %d+%d: the limit is %d+%d", h.Data, h.Parity, MaxData, MaxParity)
	}
	return nil
}

// Width returns the data shards that size bytes get when every drive has room.
func (io *IO) Width(size int, shape Shape) int {
	return width(size, shape, io.Space().Width(shape.Class, shape.Parity))
}

func width(size int, shape Shape, drives int) int {
	s := Stripe{Size: size, Data: min(MaxData, ceilDiv(size, shardGoal), drives-shape.Parity)}
	if shape.Data > 0 {
		s.Data = min(s.Data, shape.Data)
	}
	s.Data = max(1, s.Data)
	return ceilDiv(size, s.stride())
}

// Write stores the first size bytes of buf, and pads them there with zeros to
// a whole block. The shards are not flushed. Their space stays reserved until
// it is freed. When a drive fails, the stripe is written again without it.
func (io *IO) Write(ctx context.Context, buf *buffer.Buffer, size int, shape Shape, priority space.Priority) (Stripe, error) {
	if size <= 0 || size > min(MaxSize, cap(buf.Bytes())) {
		return Stripe{}, fmt.Errorf("a stripe can't hold %d bytes: the limit is %d", size, min(MaxSize, cap(buf.Bytes())))
	}
	if err := shape.Validate(); err != nil {
		return Stripe{}, err
	}
	clear(buf.Bytes()[size:buffer.RoundUp(size)])
	return io.retry(func() (Stripe, error) {
		s, err := io.allocate(size, shape, priority)
		if err != nil {
			return Stripe{}, err
		}
		if err := io.fill(ctx, s, buf, shape.Class); err != nil {
			io.Free(s, s.All())
			return Stripe{}, err
		}
		return s, nil
	})
}

// retry repeats a write for as long as each failure takes a drive out of use.
func (io *IO) retry(write func() (Stripe, error)) (Stripe, error) {
	for {
		before := io.follow()
		s, err := write()
		if errors.Is(err, device.ErrNoSpace) {
			return s, fmt.Errorf("%w: %w", space.ErrFull, err)
		}
		if err == nil || io.follow() == before {
			return s, err
		}
	}
}

// allocate reserves a stripe, which has shards on slow drives only if there is no room for it without them.
func (io *IO) allocate(size int, shape Shape, priority space.Priority) (Stripe, error) {
	if slow := io.laggards(); len(slow) > 0 {
		if s, err := io.allocateWidest(size, shape, priority, slow); err == nil {
			return s, nil
		}
	}
	return io.allocateWidest(size, shape, priority, nil)
}

// allocateWidest reserves the widest stripe that has room on the drives that aren't to be avoided.
func (io *IO) allocateWidest(size int, shape Shape, priority space.Priority, avoid []pool.DriveID) (s Stripe, err error) {
	drives := io.space.Width(shape.Class, shape.Parity, avoid...)
	var lengths [MaxData + MaxParity]int64
	for s = (Stripe{Size: size, Data: width(size, shape, drives)}); s.Data > 0; s.Data-- {
		if s.shardLength(s.Data-1) <= 0 {
			continue
		}
		n := s.Data + shape.Parity
		for i := range n {
			lengths[i] = int64(s.shardLength(i))
		}
		var places []space.Place
		if places, err = io.space.Allocate(space.Request{Class: shape.Class, Lengths: lengths[:n], Priority: priority, Avoid: avoid, Parity: shape.Parity}); err == nil {
			s.Shards = make([]Shard, n)
			for i, p := range places {
				s.Shards[i].Place = p
			}
			return s, nil
		}
	}
	return Stripe{}, err
}

// fill computes the parity and the checksums of s, and writes its shards.
func (io *IO) fill(ctx context.Context, s Stripe, buf *buffer.Buffer, class string) error {
	write := io.pool.Do
	if s.stride() <= smallShard {
		write = func(requests []device.Request) error { return io.writeMerged(class, requests) }
	}
	stride, shards := s.stride(), make([][]byte, len(s.Shards))
	for i := range s.Data {
		shards[i] = buf.Bytes()[i*stride : i*stride+s.shardLength(i)]
	}
	if s.Data == 1 || s.Parity() == 0 {
		for i := s.Data; i < len(shards); i++ {
			shards[i] = shards[0] // the parity of a single shard is a copy of it
		}
		return io.put(write, s, s.All(), shards, buf)
	}
	parity, err := io.parity.Get(ctx, s.Parity()*stride)
	if err != nil {
		return err
	}
	defer parity.Release()
	for i := range s.Parity() {
		shards[s.Data+i] = parity.Bytes()[i*stride : (i+1)*stride]
	}
	if err := io.coders.encode(shards, s.Data, io.zeros); err != nil {
		return err
	}
	return io.put(write, s, s.All(), shards, buf, parity)
}

// put writes the shards in set, and records their checksums in s.
func (io *IO) put(write func([]device.Request) error, s Stripe, set Set, shards [][]byte, buffers ...*buffer.Buffer) error {
	requests := make([]device.Request, 0, set.Count())
	for i := range s.Shards {
		if set.Has(i) {
			s.Shards[i].Sum = Checksum(shards[i])
			requests = io.appendRequests(requests, device.Write, s.Shards[i].Place, 0, shards[i])
		}
	}
	err := write(requests)
	if err != nil {
		device.Quarantine(device.Abandoned(requests), buffers...)
	}
	return err
}

// Mend writes the shards in replace anew, on drives of the class that hold none
// of the others, aren't in avoid, and leave no failure domain with too many.
// The image must have been loaded with those
// shards. It returns the new stripe, unflushed, and frees nothing of the old.
func (io *IO) Mend(image *Image, replace Set, class string, priority space.Priority, avoid ...pool.DriveID) (Stripe, error) {
	old := image.stripe
	request := space.Request{Class: class, Priority: priority, Avoid: avoid, Parity: old.Parity()}
	shards := make([][]byte, len(old.Shards))
	for i, shard := range old.Shards {
		if shards[i] = image.shards[i][:old.shardLength(i)]; replace.Has(i) {
			request.Lengths = append(request.Lengths, shard.Length())
		} else {
			request.Beside = append(request.Beside, shard.Drive)
		}
	}
	return io.retry(func() (Stripe, error) {
		preferred := request
		preferred.Avoid = slices.Concat(request.Avoid, io.laggards())
		places, err := io.space.Allocate(preferred)
		if err != nil && len(preferred.Avoid) > len(request.Avoid) {
			places, err = io.space.Allocate(request)
		}
		if err != nil {
			return Stripe{}, err
		}
		s := Stripe{old.Size, old.Data, append([]Shard(nil), old.Shards...)}
		for i := range s.Shards {
			if replace.Has(i) {
				s.Shards[i].Place, places = places[0], places[1:]
			}
		}
		if err := io.put(io.pool.Do, s, replace, shards, image.buffer); err != nil {
			io.Free(s, replace)
			return Stripe{}, err
		}
		return s, nil
	})
}

// Restripe writes the bytes of an image, loaded with its data shards, as a new stripe.
func (io *IO) Restripe(ctx context.Context, image *Image, shape Shape, priority space.Priority) (Stripe, error) {
	return io.Write(ctx, image.buffer, image.stripe.Size, shape, priority)
}
