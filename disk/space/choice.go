package space

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// Among more than manyDrives, those whose room differs by less than scatterShards shards take their turns at random.
// In a strict order the same few would share all their stripes, and would alone be read to rebuild one of them.
const manyDrives, scatterShards = 32, 8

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
	l.rank(length)
	for limit := 1; l.even && limit < l.parity; limit++ {
		if chosen := l.best(n, length, limit, held); len(chosen) == n {
			return chosen
		}
	}
	return l.best(n, length, l.parity, held)
}

// rank works out how much each drive is to be preferred.
func (l layout) rank(length int64) {
	scatter := func() int64 { return 0 }
	if len(l.drives) > manyDrives && length >= block {
		scatter = func() int64 { return rand.Int64N(scatterShards * length) } //nolint:gosec // nothing rests on its being unpredictable
	}
	var needs [pool.MaxDrives]int64
	domains := 0
	for _, c := range l.drives {
		domain := l.domainOf(c.drive)
		needs[domain], domains = needs[domain]+c.room, max(domains, domain+1)
	}
	for domain := range domains {
		needs[domain] = needs[domain]/int64(max(1, l.parity)) + scatter()
	}
	for i := range l.drives {
		c := &l.drives[i]
		c.turn = c.room + scatter()
		c.need = max(c.turn, needs[l.domainOf(c.drive)])
	}
}

func byPreference(a, b candidate) int {
	return cmp.Or(cmp.Compare(b.need, a.need), cmp.Compare(b.turn, a.turn))
}

// best is choose with a limit for each domain. It keeps the best so far in order at the front, so that most drives cost one comparison.
func (l layout) best(n int, length int64, limit int, held tally) []candidate {
	drives, chosen := l.drives, 0
	for i := 0; i < len(drives) && n > 0; i++ {
		c := drives[i]
		if c.room < length || chosen == n && byPreference(c, drives[n-1]) >= 0 {
			continue
		}
		// It takes the place of the worst of its domain if that is at its limit, or else of the worst of all if there are enough.
		domain, place := l.domainOf(c.drive), min(chosen, n-1)
		if !held.take(domain, limit) {
			for place = chosen - 1; place >= 0 && l.domainOf(drives[place].drive) != domain; {
				place--
			}
			if place < 0 || byPreference(c, drives[place]) >= 0 {
				continue
			}
		} else if chosen == n {
			held[l.domainOf(drives[place].drive)]--
		} else {
			chosen++
		}
		for drives[i] = drives[place]; place > 0 && byPreference(c, drives[place-1]) < 0; place-- {
			drives[place] = drives[place-1]
		}
		drives[place] = c
	}
	return drives[:chosen]
}

// without leaves out the drives that a request excludes. They have had their say in what the failure
// domains are, so that a site whose drives are only to be avoided doesn't pass for one that is lost.
func (l layout) without(r Request) layout {
	excluded := slices.Concat(r.Avoid, r.Beside)
	slices.Sort(excluded)
	l.drives = slices.DeleteFunc(l.drives, func(c candidate) bool {
		_, found := slices.BinarySearch(excluded, c.ID)
		return found
	})
	return l
}
