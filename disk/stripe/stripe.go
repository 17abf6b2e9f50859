// Package stripe stores a run of bytes as one Reed-Solomon stripe, each shard
// on a drive of its own. A stripe is written once and never changed in place.
//
// The bytes are cut into consecutive data shards, so a range lies in one or
// two of them, and parity is read only after a failure. The width varies with
// the size and with the drives that have room.
package stripe

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"math/bits"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// Limits of a stripe.
const (
	MaxSize   = 4<<20 + 64<<10     // bytes, before parity
	MaxData   = pool.MaxDataShards // data shards
	MaxParity = pool.MaxParity     // parity shards
)

const block = device.BlockSize

// ErrMalformed reports bytes that don't encode a stripe of a known codec.
var ErrMalformed = errors.New("malformed stripe")

// Stripe says where a run of bytes lies, and what each shard must hold.
type Stripe struct {
	Size   int // bytes, before padding and parity
	Data   int // how many of the shards hold data; parity follows
	Shards []Shard
}

// Shard is one drive's part of a stripe.
type Shard struct {
	space.Place
	Sum uint32 // Checksum of all its blocks
}

// Checksum returns the CRC-32C of b.
func Checksum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

// Set is a set of a stripe's shards, by index.
type Set uint32

// Has reports whether shard i is in the set.
func (s Set) Has(i int) bool { return s&(1<<i) != 0 }

// With returns the set with shard i in it.
func (s Set) With(i int) Set { return s | 1<<i }

// Count returns the number of shards in the set.
func (s Set) Count() int { return bits.OnesCount32(uint32(s)) }

// Parity returns the number of shards that may be lost.
func (s Stripe) Parity() int { return len(s.Shards) - s.Data }

// All returns the set of all shards.
func (s Stripe) All() Set { return 1<<len(s.Shards) - 1 }

// DataShards returns the set of the shards that hold data.
func (s Stripe) DataShards() Set { return 1<<s.Data - 1 }

// On returns the set of the shards whose drives match.
func (s Stripe) On(match func(pool.DriveID) bool) (set Set) {
	for i, shard := range s.Shards {
		if match(shard.Drive) {
			set = set.With(i)
		}
	}
	return set
}

// Places returns the places of the shards in set.
func (s Stripe) Places(set Set) []space.Place {
	places := make([]space.Place, 0, set.Count())
	for i, shard := range s.Shards {
		if set.Has(i) {
			places = append(places, shard.Place)
		}
	}
	return places
}

// Bytes returns the space that the shards in set take on their drives.
func (s Stripe) Bytes(set Set) (n int64) {
	for i := range s.Shards {
		if set.Has(i) {
			n += int64(s.shardLength(i))
		}
	}
	return n
}

// Without returns the set of the shards whose places other doesn't have.
func (s Stripe) Without(other Stripe) (set Set) {
	for i, shard := range s.Shards {
		if !slices.ContainsFunc(other.Shards, func(o Shard) bool { return o.Equal(shard.Place) }) {
			set = set.With(i)
		}
	}
	return set
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }

// stride is the length of every shard but the last data shard.
func (s Stripe) stride() int { return ceilDiv(ceilDiv(s.Size, block), s.Data) * block }

// shardLength gives the last data shard only the blocks that remain. That is
// zero or less if the stripe is too wide for its size.
func (s Stripe) shardLength(i int) int {
	if i == s.Data-1 {
		return ceilDiv(s.Size, block)*block - i*s.stride()
	}
	return s.stride()
}

// Append appends the encoding of s, which marks its own end.
func (s Stripe) Append(b []byte) []byte {
	b = append(b, codecVandermonde, byte(s.Data), byte(s.Parity()))
	b = binary.AppendUvarint(b, uint64(s.Size))
	for _, shard := range s.Shards {
		b = binary.LittleEndian.AppendUint32(b, shard.Sum)
		b = binary.AppendUvarint(b, uint64(shard.Drive))
		for _, e := range shard.Extents {
			b = binary.AppendUvarint(b, uint64(e.Offset/block))
			b = binary.AppendUvarint(b, uint64(e.Length/block))
		}
	}
	return b
}

// Decode reads what Append wrote, and returns the bytes that follow it.
func Decode(b []byte) (s Stripe, rest []byte, err error) {
	if len(b) < 3 || b[0] != codecVandermonde || b[1] == 0 || b[1] > MaxData || b[2] > MaxParity {
		return Stripe{}, nil, ErrMalformed
	}
	d := decoder{rest: b[3:]}
	s = Stripe{Size: int(d.uint(MaxSize)), Data: int(b[1]), Shards: make([]Shard, b[1]+b[2])}
	extents := make([]space.Extent, len(s.Shards))
	for i := range s.Shards {
		s.Shards[i] = d.shard(extents[i:i:i+1], int64(s.shardLength(i)))
	}
	if d.failed {
		return Stripe{}, nil, ErrMalformed
	}
	return s, d.rest, nil
}

type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) uint(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v > limit {
		d.failed = true
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) shard(extents []space.Extent, length int64) Shard {
	if length <= 0 || len(d.rest) < 4 {
		d.failed = true
		return Shard{}
	}
	sum := binary.LittleEndian.Uint32(d.rest)
	d.rest = d.rest[4:]
	drive := pool.DriveID(d.uint(math.MaxUint32))
	for length > 0 && !d.failed {
		offset := int64(d.uint(math.MaxInt64/block)) * block
		e := space.Extent{Offset: offset, Length: int64(d.uint(uint64(length/block))) * block}
		d.failed = d.failed || !e.Valid()
		extents, length = append(extents, e), length-e.Length
	}
	return Shard{space.Place{Drive: drive, Extents: extents}, sum}
}
