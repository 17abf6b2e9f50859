package space

import "fmt"

// maxPages is the most pages that a drive's map is cut into.
const maxPages = 1024

// freeMap is the free space of one drive.
//
// It allocates the lowest run that is long enough. That keeps long runs whole
// at the drive's end, and writes a sparse image where it has blocks already.
//
// A page is made when it is first used, so that an opening and its memory don't grow with the drive's size.
type freeMap struct {
	start, end  int64
	pageRegions int64
	pages       []*page // nil for one that is all free
	longest     tree    // of each page
	bytes       int64
	// withheld is the number of pages, from the first on, that count for nothing in longest and bytes.
	withheld int64
}

// newFreeMap returns a map in which all the whole blocks in [start, end) are free.
func newFreeMap(start, end int64) freeMap {
	m := freeMap{start: (start + block - 1) / block * block, end: end / block * block}
	regions := max(1, (m.end+RegionSize-1)/RegionSize)
	m.pageRegions = (regions + maxPages - 1) / maxPages
	count := (regions + m.pageRegions - 1) / m.pageRegions
	m.pages, m.longest = make([]*page, count), newTree(count)
	for i := range count {
		m.show(i)
	}
	return m
}

// measure returns a page's free bytes and its longest run, without making it.
func (m *freeMap) measure(i int64) (bytes int64, longest uint16) {
	if p := m.pages[i]; p != nil {
		return p.bytes, p.longest.longest()
	}
	start, end := max(m.start, i*m.pageRegions*RegionSize), min(m.end, (i+1)*m.pageRegions*RegionSize)
	bytes = max(0, end-start)
	head := min(bytes, RegionSize-start%RegionSize)
	return bytes, uint16(max(head, min(bytes-head, RegionSize)) / block)
}

func (m *freeMap) show(i int64) {
	bytes, longest := m.measure(i)
	m.bytes += bytes
	m.longest.set(i, longest)
}

// withhold keeps allocation out of the pages that have any region before the given one.
func (m *freeMap) withhold(region int64) {
	for ; m.withheld < int64(len(m.pages)) && m.withheld*m.pageRegions < region; m.withheld++ {
		bytes, _ := m.measure(m.withheld)
		m.bytes -= bytes
		m.longest.set(m.withheld, 0)
	}
}

// openLast lets allocation into the last page that is withheld, and returns what was freed there meanwhile.
func (m *freeMap) openLast() (freed []Extent) {
	m.withheld--
	m.show(m.withheld)
	if p := m.pages[m.withheld]; p != nil {
		freed, p.freed = p.freed, nil
	}
	return freed
}

func (m *freeMap) withholds(e Extent) bool { return e.Valid() && e.Region() < m.withheld*m.pageRegions }

// pageOf returns the page of a region, which the map must cover.
func (m *freeMap) pageOf(region int64) *page {
	i := region / m.pageRegions
	if m.pages[i] == nil {
		m.pages[i] = newPage(i*m.pageRegions, m.pageRegions, m.start, m.end)
	}
	return m.pages[i]
}

// runs returns the free runs of a region. Call changed after changing them.
func (m *freeMap) runs(region int64) *runs { return &m.pageOf(region).regions[region%m.pageRegions] }

func (m *freeMap) changed(region, bytes int64) {
	p := m.pageOf(region)
	p.bytes += bytes
	p.longest.set(region%m.pageRegions, m.runs(region).longest())
	if i := region / m.pageRegions; i >= m.withheld {
		m.bytes += bytes
		m.longest.set(i, p.longest.longest())
	}
}

func (m *freeMap) covers(e Extent) bool { return e.Valid() && e.Offset < m.end }

func (m *freeMap) claim(e Extent) error {
	if !m.covers(e) || !m.runs(e.Region()).remove(e.run()) {
		return fmt.Errorf("%w: %v are not free", ErrInconsistent, e)
	}
	m.changed(e.Region(), -e.Length)
	return nil
}

func (m *freeMap) release(e Extent) error {
	if !m.covers(e) || !m.runs(e.Region()).add(e.run()) {
		return fmt.Errorf("%w: %v are free already", ErrInconsistent, e)
	}
	m.changed(e.Region(), e.Length)
	return nil
}

// take appends extents of length bytes in all, which must not exceed m.bytes:
// one if any run is long enough, and otherwise the longest that there are.
func (m *freeMap) take(extents []Extent, length int64) []Extent {
	for length > 0 {
		e := m.takeRun(uint16(min(length/block, int64(m.longest.longest()))))
		extents = append(extents, e)
		length -= e.Length
	}
	return extents
}

func (m *freeMap) takeRun(blocks uint16) Extent {
	region := m.longest.first(blocks) * m.pageRegions
	region += m.pageOf(region).longest.first(blocks)
	set := m.runs(region)
	i := 0
	for (*set)[i].length < blocks {
		i++
	}
	r := run{(*set)[i].start, blocks}
	set.remove(r)
	m.changed(region, -int64(blocks)*block)
	return r.extent(region)
}
