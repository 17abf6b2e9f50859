package sim

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
)

// SectorSize is the unit that a simulated drive writes atomically.
const SectorSize = 512

// block is never changed once stored, so copies of a drive share it. Nil reads as zeros.
type block [device.BlockSize]byte

// medium is a drive's contents: what is durable, and a volatile cache over it.
type medium struct {
	durable map[int64]*block
	cached  map[int64]*block // the newest version of each block in log
	log     []cachedWrite
	forced  map[int64]int // writes before this place in log can no longer reach the block
}

// cachedWrite is one request's worth of consecutive blocks that no flush has covered.
type cachedWrite struct {
	first  int64
	blocks []*block
}

func newMedium() medium {
	return medium{durable: map[int64]*block{}, cached: map[int64]*block{}, forced: map[int64]int{}}
}

func (m *medium) block(n int64) *block {
	if b, ok := m.cached[n]; ok {
		return b
	}
	return m.durable[n]
}

// read fills p, which need not be aligned.
func (m *medium) read(p []byte, offset int64) {
	for len(p) > 0 {
		skip := int(offset % device.BlockSize)
		n := min(len(p), device.BlockSize-skip)
		if b := m.block(offset / device.BlockSize); b != nil {
			copy(p[:n], b[skip:])
		} else {
			clear(p[:n])
		}
		p, offset = p[n:], offset+int64(n)
	}
}

func split(data []byte) []*block {
	blocks := make([]*block, len(data)/device.BlockSize)
	for i := range blocks {
		if source := (*block)(data[i*device.BlockSize:]); *source != (block{}) {
			blocks[i] = new(*source)
		}
	}
	return blocks
}

// write puts blocks in the cache.
func (m *medium) write(first int64, blocks []*block) {
	m.log = append(m.log, cachedWrite{first, blocks})
	for i, b := range blocks {
		m.cached[first+int64(i)] = b
	}
}

// force makes blocks durable, and no others.
func (m *medium) force(first int64, blocks []*block) {
	for i, b := range blocks {
		n := first + int64(i)
		if _, ok := m.cached[n]; ok {
			delete(m.cached, n)
			m.forced[n] = len(m.log)
		}
		m.store(n, b)
	}
}

// patch durably changes bytes that need not be aligned.
func (m *medium) patch(offset, length int64, change func(part []byte)) {
	for length > 0 {
		n, skip := offset/device.BlockSize, offset%device.BlockSize
		count := min(length, device.BlockSize-skip)
		changed := new(block)
		m.read(changed[:], n*device.BlockSize)
		change(changed[skip : skip+count])
		m.force(n, []*block{changed})
		offset, length = offset+count, length-count
	}
}

// discard zeroes the blocks in [first, end), as volatile as any write.
func (m *medium) discard(first, end int64) {
	if end-first <= int64(len(m.durable)+len(m.cached)) {
		m.write(first, make([]*block, end-first))
		return
	}
	for _, n := range m.written() {
		if first <= n && n < end {
			m.write(n, []*block{nil})
		}
	}
}

// written lists, in order, the blocks that may hold more than zeros.
func (m *medium) written() []int64 {
	numbers := slices.AppendSeq(slices.Collect(maps.Keys(m.durable)), maps.Keys(m.cached))
	slices.Sort(numbers)
	return slices.Compact(numbers)
}

func (m *medium) store(n int64, b *block) {
	if b == nil {
		delete(m.durable, n)
	} else {
		m.durable[n] = b
	}
}

func (m *medium) flush() {
	for n, b := range m.cached {
		m.store(n, b)
	}
	m.emptyCache()
}

func (m *medium) emptyCache() {
	if len(m.log) > 0 {
		m.log, m.cached, m.forced = nil, map[int64]*block{}, map[int64]int{}
	}
}

// loseCache keeps a random share of the cached writes and tears some of those.
// The share is itself random, so that "none" and "all" are both common.
func (m *medium) loseCache(random *rand.Rand) {
	share := []float64{0, 1, random.Float64(), random.Float64()}[random.IntN(4)]
	for place, w := range m.log {
		if random.Float64() >= share {
			continue
		}
		keeps := tear(random, len(w.blocks)*device.BlockSize/SectorSize)
		for i, b := range w.blocks {
			if n := w.first + int64(i); place >= m.forced[n] {
				m.store(n, merge(m.durable[n], b, i*device.BlockSize/SectorSize, keeps))
			}
		}
	}
	m.emptyCache()
}

// tear chooses which of a write's sectors reach the medium: all, a prefix, all but one, or any.
func tear(random *rand.Rand, sectors int) (keeps func(sector int) bool) {
	edge := random.IntN(sectors)
	switch random.IntN(6) {
	case 0:
		return func(sector int) bool { return sector < edge }
	case 1:
		return func(sector int) bool { return sector != edge }
	case 2:
		return func(int) bool { return random.IntN(2) == 0 }
	}
	return func(int) bool { return true }
}

func merge(before, after *block, firstSector int, keeps func(sector int) bool) *block {
	merged := new(block)
	for at := 0; at < device.BlockSize; at += SectorSize {
		source := before
		if keeps(firstSector + at/SectorSize) {
			source = after
		}
		if source != nil {
			copy(merged[at:at+SectorSize], source[at:])
		}
	}
	return merged
}

// contents returns what a reader would see.
func (m *medium) contents() map[int64]*block {
	blocks := maps.Clone(m.durable)
	maps.Copy(blocks, m.cached)
	return blocks
}
