package content

import (
	"slices"
	"sort"
)

// overlay is what a draft has changed: extents and holes in ascending order,
// none overlapping. Each extent holds a pin on its chunk.
type overlay []extent

// from returns the index of the first extent that ends after offset.
func (o overlay) from(offset int64) int {
	return sort.Search(len(o), func(i int) bool { return o[i].end() > offset })
}

// lay puts e on top, and takes over its pin.
func (o *overlay) lay(s *Store, e extent) {
	first := o.from(e.offset)
	last := first
	var room [3]extent
	replacement := room[:0]
	keep := func(rest extent) {
		s.pinExtent(rest)
		replacement = append(replacement, rest)
	}
	for last < len(*o) && (*o)[last].offset < e.end() {
		last++
	}
	covered := (*o)[first:last]
	switch {
	case len(covered) > 0 && covered[0].offset < e.offset:
		keep(covered[0].clip(0, e.offset))
	case first > 0 && e.slab != nil && e.continues((*o)[first-1]):
		first--
		e.offset, e.skip, e.length = (*o)[first].offset, (*o)[first].skip, (*o)[first].length+e.length
	}
	replacement = append(replacement, e)
	if len(covered) > 0 && covered[len(covered)-1].end() > e.end() {
		keep(covered[len(covered)-1].clip(e.end(), MaxSize))
	}
	for _, old := range covered {
		s.unpinExtent(old)
	}
	*o = slices.Replace(*o, first, last, replacement...)
}

func (o *overlay) clear(s *Store) {
	for _, e := range *o {
		s.unpinExtent(e)
	}
	clear(*o)
	*o = (*o)[:0]
}

// layers is an overlay and what it lies on.
type layers struct {
	base    *Pinned
	overlay overlay
}

func (l *layers) walk(from, to int64, visit func(extent) error) error {
	for _, e := range l.overlay[l.overlay.from(from):] {
		if e.offset >= to || from >= to {
			break
		}
		if err := l.base.walk(from, e.offset, visit); err != nil {
			return err
		}
		if !e.isHole() {
			if err := visit(e.clip(from, to)); err != nil {
				return err
			}
		}
		from = e.end()
	}
	return l.base.walk(from, to, visit)
}

func (o overlay) onlyHoles() bool {
	return !slices.ContainsFunc(o, func(e extent) bool { return !e.isHole() })
}
