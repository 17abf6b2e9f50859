package space

import (
	"cmp"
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
	// widest is the most shards of a stripe, whichever drives have room.
	widest int
}

// layoutOf limits stripes so that, from four domains on, all their shards would fit without any one.
func (s *Space) layoutOf(class string, drives []candidate, parity int) layout {
	var seen [pool.MaxDrives]bool
	domains := 0
	for _, d := range s.drives {
		if d.Class == class && !d.Leaving && !seen[d.domain] {
			seen[d.domain] = true
			domains++
		}
	}
	if domains >= roomyNodes {
		return layout{drives, parity, parity * (domains - 1)}
	}
	return layout{drives, parity, math.MaxInt}
}

// width returns the most shards that a stripe can have on the drives, whatever their room.
func (l layout) width() (shards int) {
	var held tally
	for _, c := range l.drives {
		if held.take(c.domain, l.parity) {
			shards++
		}
	}
	return min(shards, l.widest)
}

// tally counts a stripe's shards in each domain.
type tally [pool.MaxDrives]uint8

func (t *tally) take(domain, limit int) bool {
	if int(t[domain]) >= limit {
		return false
	}
	t[domain]++
	return true
}

// choose moves to the front up to n drives that have room for a shard each, and returns them. Held has the
// stripe's other shards. It prefers the drives that would take longest to fill, alone or with their domain.
func (l layout) choose(n int, length int64, held tally) []candidate {
	var rooms [pool.MaxDrives]int64
	for _, c := range l.drives {
		rooms[c.domain] += c.room
	}
	for i := range l.drives {
		c := &l.drives[i]
		c.need = max(c.room, rooms[c.domain]/int64(max(1, l.parity)))
	}
	slices.SortFunc(l.drives, func(a, b candidate) int { return cmp.Or(cmp.Compare(b.need, a.need), cmp.Compare(b.room, a.room)) })
	chosen := 0
	for i, c := range l.drives {
		if chosen < n && c.room >= length && held.take(c.domain, l.parity) {
			l.drives[chosen], l.drives[i] = c, l.drives[chosen]
			chosen++
		}
	}
	return l.drives[:chosen]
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
	numbers := map[pool.Domain]int{}
	for _, d := range s.drives {
		if _, known := numbers[d.Domain]; !known {
			numbers[d.Domain] = len(numbers)
		}
		d.domain = numbers[d.Domain]
	}
}

// journalWidth returns the bytes that the journal can store for each byte that it keeps on every drive
// of its class, once the domain with the most drives is lost. A grid that would then stop needs no room for it.
func (s *Space) journalWidth() float64 {
	const unit = 1 << 30
	class, parity := s.config.JournalClass, s.config.Parity
	var drives []candidate
	var sizes [pool.MaxDrives]int
	largest := 0
	for _, d := range s.drives {
		if d.Class == class && !d.Leaving {
			drives = append(drives, candidate{drive: d, room: unit})
			sizes[d.domain]++
			if sizes[d.domain] > sizes[largest] {
				largest = d.domain
			}
		}
	}
	rest := slices.DeleteFunc(slices.Clone(drives), func(c candidate) bool { return c.domain == largest })
	bytes := s.layoutOf(class, rest, parity).usable(math.MaxInt64)
	if bytes == 0 {
		// It may still lose parity drives, and each takes at most its own room with it.
		bytes = s.layoutOf(class, drives, parity).usable(math.MaxInt64) - int64(parity)*unit
	}
	return float64(min(max(unit, bytes), int64(max(1, len(drives)-2*parity))*unit)) / unit
}

// chooseInGrid chooses the drives for a request. The caller holds s.mu.
func (s *Space) chooseInGrid(r Request) ([]candidate, error) {
	var held tally
	for _, id := range r.Beside {
		if d := s.byID[id]; d != nil {
			held[d.domain]++
		}
	}
	n, longest := len(r.Lengths), slices.Max(r.Lengths)
	l := s.layoutOf(r.Class, s.gather(r.Class, r.Priority, r.excludes, false), r.Parity)
	if chosen := l.choose(n, longest, held); len(chosen) == n {
		return chosen, nil
	}
	if len(l.choose(n, 0, held)) < n {
		return nil, errTooFewNodes
	}
	l.drives = s.gather(r.Class, r.Priority, r.excludes, true)
	if len(l.choose(n, longest, held)) == n {
		return nil, errRoomIsAway
	}
	return nil, ErrFull
}

// Width returns the most shards that a new stripe with this parity can have in a class, leaving out the drives in avoid.
func (s *Space) Width(class string, parity int, avoid ...pool.DriveID) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	drives := s.gather(class, Journal, Request{Avoid: avoid}.excludes, false)
	if !s.config.Grid {
		return len(drives)
	}
	return s.layoutOf(class, drives, parity).width()
}

// FullWidth reports whether stripes of the pool's parity are as wide in a class as they would be if no drive were away.
func (s *Space) FullWidth(class string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	width := func(withAway bool) int {
		l := s.layoutOf(class, s.gather(class, Journal, nil, withAway), s.config.Parity)
		return min(l.width(), l.parity+pool.MaxDataShards)
	}
	return width(false) == width(true)
}

// CapacityWithout returns what a class of a grid could hold for clients, before parity, if it were empty and had neither
// the drive given nor those that are leaving. It also returns the most shards that a stripe would have.
func (s *Space) CapacityWithout(class string, id pool.DriveID) (bytes int64, width int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var drives []candidate
	for _, d := range s.drives {
		if d.Class == class && !d.Leaving && d.ID != id {
			drives = append(drives, candidate{drive: d, room: max(0, d.size()-d.floor(Client))})
		}
	}
	l := s.layoutOf(class, drives, s.config.Parity)
	return l.usable(math.MaxInt64), l.width()
}
