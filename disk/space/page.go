package space

import "math/bits"

// tree is a binary tree in an array. A leaf holds the length of a run, and any other node the greater of its children.
type tree []uint16

func newTree(leaves int64) tree { return make(tree, 2<<bits.Len64(uint64(leaves-1))) }

func (t tree) longest() uint16 { return t[1] }

func (t tree) set(leaf int64, longest uint16) {
	for node := len(t)/2 + int(leaf); node > 0 && t[node] != longest; node /= 2 {
		t[node] = longest
		longest = max(longest, t[node^1])
	}
}

// first returns the lowest leaf with at least so many blocks, of which there must be one.
func (t tree) first(blocks uint16) int64 {
	node, leaves := 1, len(t)/2
	for node < leaves {
		if node *= 2; t[node] < blocks {
			node++
		}
	}
	return int64(node - leaves)
}

// page is the free space of some consecutive regions.
type page struct {
	regions []runs
	longest tree // of each region
	bytes   int64
	// freed has the extents that were given back while the page was withheld. Their claims may be yet to come.
	freed []Extent
}

// newPage returns count regions from first on, in which all that lies in [start, end) is free.
func newPage(first, count, start, end int64) *page {
	p := &page{regions: make([]runs, count), longest: newTree(count)}
	whole := make(runs, count) // one allocation for all regions
	start, end = max(start, first*RegionSize), min(end, (first+count)*RegionSize)
	for start < end {
		e := Extent{start, min(end-start, RegionSize-start%RegionSize)}
		i := e.Region() - first
		whole[i] = e.run()
		p.regions[i] = whole[i : i+1 : i+1]
		p.longest.set(i, whole[i].length)
		p.bytes, start = p.bytes+e.Length, start+e.Length
	}
	return p
}
