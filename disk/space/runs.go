package space

import (
	"encoding/binary"
	"slices"
	"sort"
)

// run is a row of blocks inside one region.
type run struct{ start, length uint16 }

func (r run) end() uint16 { return r.start + r.length }

// runs is a set of blocks: ascending runs, of which none touches the next.
type runs []run

// after returns the index of the first run that ends after block.
func (s runs) after(block uint16) int {
	return sort.Search(len(s), func(i int) bool { return s[i].end() > block })
}

// add puts r into the set, unless any of it is there already.
func (s *runs) add(r run) bool {
	set := *s
	i := set.after(r.start)
	if i < len(set) && set[i].start < r.end() {
		return false
	}
	joinsPrevious := i > 0 && set[i-1].end() == r.start
	joinsNext := i < len(set) && set[i].start == r.end()
	switch {
	case joinsPrevious && joinsNext:
		set[i-1].length += r.length + set[i].length
		*s = slices.Delete(set, i, i+1)
	case joinsPrevious:
		set[i-1].length += r.length
	case joinsNext:
		set[i] = run{r.start, r.length + set[i].length}
	default:
		*s = slices.Insert(set, i, r)
	}
	return true
}

// remove takes r out of the set, unless any of it is absent.
func (s *runs) remove(r run) bool {
	set := *s
	i := set.after(r.start)
	if i == len(set) || set[i].start > r.start || set[i].end() < r.end() {
		return false
	}
	head, tail := run{set[i].start, r.start - set[i].start}, run{r.end(), set[i].end() - r.end()}
	switch {
	case head.length > 0 && tail.length > 0:
		set[i] = head
		*s = slices.Insert(set, i+1, tail)
	case head.length > 0:
		set[i] = head
	case tail.length > 0:
		set[i] = tail
	case len(set) == 1:
		*s = nil // a region that fills up keeps no memory
	default:
		*s = slices.Delete(set, i, i+1)
	}
	return true
}

func (s runs) longest() (length uint16) {
	for _, r := range s {
		length = max(length, r.length)
	}
	return length
}

// appendTo encodes each run as its distance from the one before and its length.
func (s runs) appendTo(b []byte) []byte {
	var end uint16
	for _, r := range s {
		b = binary.AppendUvarint(b, uint64(r.start-end))
		b = binary.AppendUvarint(b, uint64(r.length))
		end = r.end()
	}
	return b
}

// decodeRuns appends to s the set that appendTo wrote.
func decodeRuns(s runs, b []byte) (runs, bool) {
	var end uint64
	for len(b) > 0 {
		gap, n := binary.Uvarint(b)
		if n <= 0 {
			return nil, false
		}
		length, m := binary.Uvarint(b[n:])
		if m <= 0 || length == 0 || (gap == 0 && end > 0) || max(gap, length, end+gap+length) > regionBlocks {
			return nil, false
		}
		s = append(s, run{uint16(end + gap), uint16(length)})
		end, b = end+gap+length, b[n+m:]
	}
	return s, true
}
