package space

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// roomyNodes is the number of failure domains from which on a stripe leaves room for one to be rebuilt.
const roomyNodes = 4

// forecastSteps is about how many steps a forecast of a grid's room takes. Its error is about one of them.
const forecastSteps = 256

// layout is some drives of one class of a grid, for stripes of one parity. A failure domain takes at most that
// many of a stripe's shards. Allocation and forecasts share its choice of drives, so that the forecasts come true.
type layout struct {
	drives []candidate
	parity int
	// byNode says that the drives are all in one site, so that its nodes are the failure domains.
	byNode bool
	// even says that the class names its sites, of which a stripe then uses as many as it can.
	even bool
	// widest is the most shards of a stripe, whichever drives have room.
	widest int
}

// layoutOf limits stripes so that, from four domains on, all their shards would fit without any one.
func (s *Space) layoutOf(class string, drives []candidate, parity int) layout {
	l := layout{drives: drives, parity: parity, byNode: inOneDomain(drives), widest: math.MaxInt}
	var seen [pool.MaxDrives]bool
	domains, sel := 0, selectionOf(class)
	l.even = sel.sites != nil
	for _, d := range s.drives {
		if domain := l.domainOf(d); !seen[domain] && !d.Leaving && !d.Confined && sel.has(d) && (!l.byNode || d.site == drives[0].site) {
			seen[domain] = true
			domains++
		}
	}
	if domains >= roomyNodes {
		l.widest = parity * (domains - 1)
	}
	return l
}

func inOneDomain(drives []candidate) bool {
	return len(drives) > 0 && !slices.ContainsFunc(drives, func(c candidate) bool { return c.site != drives[0].site })
}

func (l layout) domainOf(d *drive) int {
	if l.byNode {
		return d.node
	}
	return d.site
}

// width returns the most shards that a stripe can have on the drives, whatever their room.
func (l layout) width() (shards int) {
	var held tally
	for _, c := range l.drives {
		if held.take(l.domainOf(c.drive), l.parity) {
			shards++
		}
	}
	return min(shards, l.widest)
}

// usable works out the bytes that stripes can hold, by filling the drives as allocation would. It uses
// up their room, and may stop once it has found enough.
func (l layout) usable(enough int64) (bytes int64) {
	var total int64
	for _, c := range l.drives {
		total += c.room
	}
	width := min(l.width(), l.parity+pool.MaxDataShards)
	step := max(block, total/int64(max(1, width)*forecastSteps))
	for {
		chosen := l.choose(width, 1, tally{})
		data := int64(len(chosen) - l.parity)
		if data <= 0 {
			return bytes
		}
		least := slices.MinFunc(chosen, func(a, b candidate) int { return cmp.Compare(a.room, b.room) }).room
		if bytes+least*data >= enough {
			return bytes + least*data
		}
		for i := range chosen {
			chosen[i].room -= min(step, least)
		}
		bytes += min(step, least) * data
	}
}

// numberDomains gives each failure domain a small number.
func (s *Space) numberDomains() {
	sites, nodes := map[pool.Domain]int{}, map[string]int{}
	for _, d := range s.drives {
		node := d.Node
		if d.Confined {
			node = fmt.Sprint(node, ":", d.ID) // each of its drives counts as a node
		}
		d.site, d.node = number(sites, d.Domain), number(nodes, node)
	}
}

func number[K comparable](numbers map[K]int, key K) int {
	if _, known := numbers[key]; !known {
		numbers[key] = len(numbers)
	}
	return numbers[key]
}

// journalWidth returns the bytes that the journal can store for each byte that it keeps on every drive
// of its class, once the domain with the most drives is lost. A grid that would then stop needs no room for it.
func (s *Space) journalWidth() float64 {
	const unit = 1 << 30
	class, parity := s.config.JournalClass, s.config.Parity
	drives := s.members(class)
	whole := s.layoutOf(class, drives, parity)
	var sizes [pool.MaxDrives]int
	largest := 0
	for i, c := range drives {
		drives[i].room = unit
		domain := whole.domainOf(c.drive)
		if sizes[domain]++; sizes[domain] > sizes[largest] {
			largest = domain
		}
	}
	rest := slices.DeleteFunc(slices.Clone(drives), func(c candidate) bool { return whole.domainOf(c.drive) == largest })
	bytes := s.layoutOf(class, rest, parity).usable(math.MaxInt64)
	if bytes == 0 {
		// It may still lose parity drives, and each takes at most its own room with it.
		bytes = whole.usable(math.MaxInt64) - int64(parity)*unit
	}
	return float64(min(max(unit, bytes), int64(max(1, len(drives)-2*parity))*unit)) / unit
}

// chooseInGrid chooses the drives for a request. The caller holds s.mu.
func (s *Space) chooseInGrid(r Request) ([]candidate, error) {
	n, longest := len(r.Lengths), slices.Max(r.Lengths)
	l, held := s.layoutFor(r, false)
	if chosen := l.choose(n, longest, held); len(chosen) == n {
		if l.byNode {
			s.confined[r.Class]++
		}
		return chosen, nil
	}
	if len(l.choose(n, 0, held)) < n {
		return nil, errTooFewNodes
	}
	if l, held = s.layoutFor(r, true); len(l.choose(n, longest, held)) == n {
		return nil, errRoomIsAway
	}
	return nil, ErrFull
}

// layoutFor returns the drives that a request may use, and the shards that its stripe has already.
func (s *Space) layoutFor(r Request, withAway bool) (l layout, held tally) {
	l = s.layoutOf(r.Class, s.gather(r.Class, r.Priority, nil, withAway), r.Parity)
	for _, id := range r.Beside {
		if d := s.byID[id]; d != nil {
			held[l.domainOf(d)]++
		}
	}
	if len(r.Avoid)+len(r.Beside) > 0 {
		l = l.without(r)
	}
	return l, held
}

// Width returns the most shards that a new stripe with this parity can have in a class, leaving out the drives in avoid.
func (s *Space) Width(class string, parity int, avoid ...pool.DriveID) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := Request{Class: class, Priority: Journal, Avoid: avoid, Parity: parity}
	if !s.config.Grid {
		return len(s.gather(class, Journal, r.excludes, false))
	}
	l, _ := s.layoutFor(r, false)
	return l.width()
}

// FullWidth reports whether stripes of the pool's parity are as wide in a class, and
// spread over the same kind of failure domain, as they would be if no drive were away.
func (s *Space) FullWidth(class string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	shape := func(withAway bool) (width int, byNode bool) {
		l := s.layoutOf(class, s.gather(class, Journal, nil, withAway), s.config.Parity)
		return min(l.width(), l.parity+pool.MaxDataShards), l.byNode
	}
	width, byNode := shape(false)
	wholeWidth, wholeByNode := shape(true)
	return width == wholeWidth && byNode == wholeByNode
}

// CapacityWithout returns what a class of a grid could hold for clients, before parity, if it were empty and had neither
// the drives given nor those that are leaving. It also returns the most shards that a stripe would have.
func (s *Space) CapacityWithout(class string, ids ...pool.DriveID) (bytes int64, width int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var drives []candidate
	for _, d := range s.drives {
		if d.Class == class && !d.Leaving && !slices.Contains(ids, d.ID) {
			drives = append(drives, candidate{drive: d, room: max(0, d.size()-d.floor(Client))})
		}
	}
	l := s.layoutOf(class, drives, s.config.Parity)
	return l.usable(math.MaxInt64), l.width()
}
