package space

import (
	"fmt"
	"math/bits"
)

// freeMap is the free space of one drive.
//
// It allocates the lowest run that is long enough. That keeps long runs whole
// at the drive's end, and writes a sparse image where it has blocks already.
type freeMap struct {
	regions []runs
	// longest is a binary tree in an array. A leaf holds the longest run of its
	// region, and any other node the greater of its children.
	longest []uint16
	bytes   int64
}

// newFreeMap returns a map in which all the whole blocks in [start, end) are free.
func newFreeMap(start, end int64) freeMap {
	start, end = (start+block-1)/block*block, end/block*block
	count := max(1, (end+RegionSize-1)/RegionSize)
	m := freeMap{regions: make([]runs, count), longest: make([]uint16, 2<<bits.Len64(uint64(count-1)))}
	whole := make(runs, count) // one allocation for all regions, of which a large drive has half a million
	for start < end {
		e := Extent{start, min(end-start, RegionSize-start%RegionSize)}
		i := e.Region()
		whole[i] = e.run()
		m.regions[i] = whole[i : i+1 : i+1]
		m.changed(e.Region(), e.Length)
		start += e.Length
	}
	return m
}

func (m *freeMap) changed(region, bytes int64) {
	m.bytes += bytes
	node := len(m.longest)/2 + int(region)
	for longest := m.regions[region].longest(); node > 0 && m.longest[node] != longest; node /= 2 {
		m.longest[node] = longest
		longest = max(longest, m.longest[node^1])
	}
}

func (m *freeMap) covers(e Extent) bool { return e.Valid() && e.Region() < int64(len(m.regions)) }

func (m *freeMap) claim(e Extent) error {
	if !m.covers(e) || !m.regions[e.Region()].remove(e.run()) {
		return fmt.Errorf("%w: %v are not free", ErrInconsistent, e)
	}
	m.changed(e.Region(), -e.Length)
	return nil
}

func (m *freeMap) release(e Extent) error {
	if !m.covers(e) || !m.regions[e.Region()].add(e.run()) {
		return fmt.Errorf("%w: %v are free already", ErrInconsistent, e)
	}
	m.changed(e.Region(), e.Length)
	return nil
}

// take appends extents of length bytes in all, which must not exceed m.bytes:
// one if any run is long enough, and otherwise the longest that there are.
func (m *freeMap) take(extents []Extent, length int64) []Extent {
	for length > 0 {
		e := m.takeRun(uint16(min(length/block, int64(m.longest[1]))))
		extents = append(extents, e)
		length -= e.Length
	}
	return extents
}

func (m *freeMap) takeRun(blocks uint16) Extent {
	node, leaves := 1, len(m.longest)/2
	for node < leaves {
		if node *= 2; m.longest[node] < blocks {
			node++
		}
	}
	region := int64(node - leaves)
	set := &m.regions[region]
	i := 0
	for (*set)[i].length < blocks {
		i++
	}
	r := run{(*set)[i].start, blocks}
	set.remove(r)
	m.changed(region, -int64(blocks)*block)
	return r.extent(region)
}
