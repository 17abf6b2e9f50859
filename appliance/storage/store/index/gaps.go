package index

import (
	"bytes"
	"cmp"
	"slices"
	"sort"
	"sync"
)

const (
	maxGaps = 512
	// gapProbe is how many dead entries an iterator passes between looks for a gap.
	gapProbe = 8
	// MinGap is the fewest dead entries in a row that are worth remembering.
	MinGap = 64
)

// gaps remembers ranges that hold only deleted keys. Badger steps over those one
// by one until a compaction happens to drop them; an iterator jumps a gap.
type gaps struct {
	mu     sync.Mutex
	sorted []gap // disjoint
}

// gap says that no key in [from, to) exists in any batch from since on.
type gap struct {
	from, to []byte
	since    uint64
	dead     int    // about how many entries a jump saves
	cutBy    uint64 // the last batch that wrote just before from
}

// after returns the position of the first gap that ends after key.
func (g *gaps) after(key []byte) int {
	return sort.Search(len(g.sorted), func(i int) bool { return bytes.Compare(g.sorted[i].to, key) > 0 })
}

func (g *gaps) locate(key []byte) (int, bool) {
	i := g.after(key)
	return i, i < len(g.sorted) && bytes.Compare(g.sorted[i].from, key) <= 0
}

func (g *gaps) find(key []byte, stamp uint64) (gap, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if i, ok := g.locate(key); ok && g.sorted[i].since <= stamp {
		return g.sorted[i], true
	}
	return gap{}, false
}

// offer adds a gap that r has found, unless a later batch has begun.
func (g *gaps) offer(r *Reader, from, to []byte, dead int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !r.current() {
		return
	}
	found := gap{from: bytes.Clone(from), to: bytes.Clone(to), since: r.stamp, dead: dead}
	first := g.after(from)
	end := first
	for ; end < len(g.sorted) && bytes.Compare(g.sorted[end].from, to) < 0; end++ {
		old := g.sorted[end]
		if bytes.Compare(old.from, found.from) < 0 {
			found.from = old.from
		}
		if bytes.Compare(old.to, found.to) > 0 {
			found.to = old.to
		}
		found.dead = max(found.dead, old.dead)
	}
	g.sorted = slices.Replace(g.sorted, first, end, found)
	g.trim()
}

// fill takes a key that a batch writes out of its gap. Of a gap that one batch
// writes many keys into, only the two ends are kept.
func (g *gaps) fill(key []byte, stamp uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	i, ok := g.locate(key)
	if !ok {
		return
	}
	left, right := g.sorted[i], g.sorted[i]
	left.to, right.from, right.cutBy = key, append(slices.Clip(key), 0), stamp
	if left.cutBy == stamp {
		g.sorted[i] = right
		return
	}
	left.dead, right.dead = left.dead/2, right.dead/2
	g.sorted = slices.Replace(g.sorted, i, i+1, left, right)
	g.trim()
}

func (g *gaps) trim() {
	if len(g.sorted) > maxGaps {
		least := slices.MinFunc(g.sorted, func(a, b gap) int { return cmp.Compare(a.dead, b.dead) }).dead
		g.sorted = slices.DeleteFunc(g.sorted, func(each gap) bool { return each.dead == least })
	}
}
