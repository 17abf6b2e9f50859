package stripe

import (
	"context"
	"fmt"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/space"
)

// Reserve allocates a stripe that a [Remote] is to write. Its shards have no checksums yet.
func (io *IO) Reserve(size int, shape Shape) (Stripe, error) {
	if size <= 0 || size > MaxSize {
		return Stripe{}, fmt.Errorf("a stripe can't hold %d bytes: the limit is %d", size, MaxSize)
	}
	if err := shape.Validate(); err != nil {
		return Stripe{}, err
	}
	if err := io.pool.Writable(); err != nil {
		return Stripe{}, err
	}
	return io.retry(func() (Stripe, error) { return io.allocate(size, shape, space.Client) })
}

// Devices returns the drive of each shard in set, and nil for the others and for those that are down.
func (io *IO) Devices(s Stripe, set Set) []device.Device {
	devices := make([]device.Device, len(s.Shards))
	for i, shard := range s.Shards {
		if set.Has(i) {
			devices[i] = io.pool.Drive(shard.Drive).Device()
		}
	}
	return devices
}

// Transfer is a run of one shard's bytes, and its offset on that shard's drive.
type Transfer struct {
	Shard  int
	Offset int64
	Data   []byte
}

// Carry reads or writes transfers, and waits for them all. If a drive may still
// touch the data of any, the error is the one that calls for [device.Quarantine].
type Carry func(op device.Op, transfers []Transfer) error

// Remote reads and writes stripes on a machine that doesn't have the pool open. It is safe for concurrent use.
type Remote struct {
	coders  coders
	zeros   []byte
	scratch *buffer.Pool
}

// NewRemote returns a Remote that keeps no more than memoryBytes of parity.
func NewRemote(memoryBytes int64) *Remote {
	return &Remote{zeros: make([]byte, MaxData*block), scratch: buffer.NewElasticPool(memoryBytes)}
}

// Close frees the memory for parity.
func (r *Remote) Close() { r.scratch.Close() }

// appendTransfers adds those that move data to or from shard i, from its byte skip on.
func (s Stripe) appendTransfers(transfers []Transfer, i, skip int, data []byte) []Transfer {
	for _, e := range s.Shards[i].Extents {
		if n := min(len(data), int(e.Length)-skip); n > 0 {
			transfers, data = append(transfers, Transfer{i, e.Offset + int64(skip), data[:n]}), data[n:]
		}
		skip = max(0, skip-int(e.Length))
	}
	return transfers
}

// Write fills a reserved stripe from the start of buf, which it pads as [IO.Write] does. It returns the shards' checksums.
func (r *Remote) Write(ctx context.Context, s Stripe, buf *buffer.Buffer, carry Carry) ([]uint32, error) {
	clear(buf.Bytes()[s.Size:buffer.RoundUp(s.Size)])
	stride, shards := s.stride(), make([][]byte, len(s.Shards))
	parity, err := r.scratch.Get(ctx, max(1, s.Parity())*stride)
	if err != nil {
		return nil, err
	}
	defer parity.Release()
	for i := range shards {
		if i < s.Data {
			shards[i] = buf.Bytes()[i*stride:][:s.shardLength(i)]
		} else {
			shards[i] = parity.Bytes()[(i-s.Data)*stride:][:stride]
		}
	}
	if err := r.coders.encode(shards, s.Data, r.zeros); err != nil {
		return nil, err
	}
	var transfers []Transfer
	sums := make([]uint32, len(shards))
	for i, shard := range shards {
		sums[i], transfers = Checksum(shard), s.appendTransfers(transfers, i, 0, shard)
	}
	err = carry(device.Write, transfers)
	device.Quarantine(err, buf, parity)
	return sums, err
}

// Read is [IO.ReadAround] from the shards in sources, which has the easiest to fetch first. Where it needs as many
// shards as hold data anyway, it takes the first ones, since working a shard out costs less than waiting for it.
func (r *Remote) Read(ctx context.Context, s Stripe, sources []int, offset int, dst []byte, carry Carry) error {
	var up, easiest Set
	for n, i := range sources {
		if up = up.With(i); n < s.Data {
			easiest = up
		}
	}
	bands, room := s.bands(offset, dst), 0
	for i := range bands {
		b := &bands[i]
		if b.wanted&^up != 0 && up.Count() < s.Data {
			return device.ErrGone
		}
		if b.choose(s, up); b.read.Count() == s.Data {
			b.read = easiest
		}
		room += (b.read &^ b.wanted).Count() * b.width
	}
	var scratch *buffer.Buffer
	var free []byte
	if room > 0 {
		var err error
		if scratch, err = r.scratch.Get(ctx, room); err != nil {
			return err
		}
		defer scratch.Release()
		free = scratch.Bytes()
	}
	err := carry(device.Read, s.bandTransfers(bands, free))
	if scratch != nil {
		device.Quarantine(err, scratch)
	}
	for _, b := range bands {
		if missing := b.wanted &^ b.read; err == nil && missing != 0 {
			err = r.coders.reconstruct(b.shards, s.Data, b.read, missing)
		}
	}
	return err
}

// bandTransfers returns the reads that bands need. Shards that aren't wanted themselves go into free.
func (s Stripe) bandTransfers(bands []band, free []byte) (transfers []Transfer) {
	for _, b := range bands {
		for i := range s.Shards {
			if (b.read &^ b.wanted).Has(i) {
				b.shards[i], free = free[:b.width], free[b.width:]
			}
			if b.read.Has(i) {
				n := max(0, min(b.width, s.shardLength(i)-b.column))
				clear(b.shards[i][n:])
				transfers = s.appendTransfers(transfers, i, b.column, b.shards[i][:n])
			}
		}
	}
	return transfers
}
