package content

import (
	"context"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/disk/buffer"
)

// spareSize is what a stream or a draft may keep on the heap when it gets no lease.
const spareSize = 2 * frame.Size

// maxEncodings is how many runs are encoded at once. Each has a spare as its scratch, also while it waits for a buffer.
const maxEncodings = 128

// memory divides the buffer pool so that no client can starve the others.
//
// A lease is a buffer that may be kept for as long as a client likes: while an
// upload trickles in, a download drains or a file stays dirty. Leases together
// take at most half of the pool, and each at most an eighth of what is left of
// that half. Nobody waits for one: under pressure they shrink, and at worst a
// stream goes on through a small spare on the heap.
//
// All other buffers are working buffers, held only while the drives work. Their
// holders never ask for more, and the other half of the pool is theirs, so it is
// safe to wait for one while holding leases.
type memory struct {
	pool      *buffer.Pool
	allowance int64
	leased    atomic.Int64
	spares    sync.Pool
	encodings chan struct{}
}

type spare [spareSize]byte

type lease struct {
	memory *memory
	buffer *buffer.Buffer // nil if none was granted
	plain  int            // how many plain bytes it was sized for
}

func newMemory(pool *buffer.Pool) *memory {
	return &memory{
		pool: pool, allowance: pool.Stats().Budget / 2,
		spares: sync.Pool{New: func() any { return new(spare) }}, encodings: make(chan struct{}, maxEncodings),
	}
}

func (m *memory) spare() *spare {
	s, _ := m.spares.Get().(*spare)
	return s
}

// scratch returns a spare to encode in, which endScratch takes back. It waits only for the processors and the drives.
func (m *memory) scratch() *spare {
	m.encodings <- struct{}{}
	return m.spare()
}

func (m *memory) endScratch(s *spare) {
	m.spares.Put(s)
	<-m.encodings
}

// lease returns a buffer for want plain bytes, or for the largest power of two
// below that which can be had, or none. room gives a buffer's size from its plain bytes.
func (m *memory) lease(ctx context.Context, want int, room func(plain int) int) (lease, error) {
	for plain := want; plain == want || plain > spareSize; plain = 1 << (bits.Len(uint(plain-1)) - 1) {
		size := room(plain)
		if m.reserve(int64(buffer.Cost(size))) {
			b, err := m.pool.Get(ctx, size)
			if err != nil {
				m.leased.Add(-int64(buffer.Cost(size)))
				return lease{}, err
			}
			return lease{m, b, plain}, nil
		}
		if plain <= spareSize {
			break
		}
	}
	return lease{}, nil
}

func (m *memory) reserve(cost int64) bool {
	for {
		leased := m.leased.Load()
		if cost > (m.allowance-leased)/8 {
			return false
		}
		if m.leased.CompareAndSwap(leased, leased+cost) {
			return true
		}
	}
}

// release may be called twice, and on a lease that wasn't granted.
func (l *lease) release() {
	if l.buffer != nil {
		cost := buffer.Cost(len(l.buffer.Bytes()))
		l.buffer.Release()
		l.memory.leased.Add(-int64(cost))
		l.buffer = nil
	}
}
