package space

import (
	"slices"
	"strings"

	"github.com/basaltstore/basalt/disk/pool"
)

// Within returns the name of those drives of a class that are in some sites, which are
// separated by commas. Wherever this package takes a class, it takes such a name too.
func Within(class, sites string) string {
	if sites == "" {
		return class
	}
	return class + "@" + sites
}

// NamesOneSite reports whether a class is a result of Within for a single site.
func NamesOneSite(class string) bool { return len(selectionOf(class).sites) == 1 }

// selection is the drives that a class, or a result of Within, names.
type selection struct {
	name, class string
	sites       []string
}

func selectionOf(name string) selection {
	class, sites, pinned := strings.Cut(name, "@")
	if !pinned {
		return selection{name: name}
	}
	return selection{name, class, strings.Split(sites, ",")}
}

func (sel *selection) has(d *drive) bool {
	return d.Class == sel.name || sel.sites != nil && d.Class == sel.class && slices.Contains(sel.sites, d.Site)
}

// members returns the drives of a class that are not leaving, be they up or down. The caller holds s.mu.
func (s *Space) members(class string) (drives []candidate) {
	sel := selectionOf(class)
	for _, d := range s.drives {
		if sel.has(d) && !d.Leaving {
			drives = append(drives, candidate{drive: d})
		}
	}
	return drives
}

// Rule is how a grid lays out the stripes of one class and parity while none of its drives is down.
// It doesn't follow later changes among the drives.
type Rule struct {
	// Width is the most shards that a stripe has.
	Width int
	// OneSite says that the class lies in a single site, so that no stripe of it survives that site's loss.
	OneSite bool
	// Attainable says that a stripe which was written now would keep the rule.
	// It is false while the class has several sites, and all but one are away.
	Attainable bool

	parity int
	// domains has the failure domain of every drive of the pool, or outside for one that is not of the class.
	domains map[pool.DriveID]int
}

const outside = -1

// Rule returns the rule for a class and a parity.
func (s *Space) Rule(class string, parity int) Rule {
	s.mu.Lock()
	defer s.mu.Unlock()
	members := s.members(class)
	r := Rule{Width: len(members), Attainable: true, parity: parity}
	if !s.config.Grid {
		return r
	}
	l := s.layoutOf(class, members, parity)
	r.Width, r.OneSite = l.width(), l.byNode && members[0].Site != ""
	r.Attainable = l.byNode || !inOneDomain(s.gather(class, Journal, nil, false))
	r.domains = make(map[pool.DriveID]int, len(s.drives))
	sel := selectionOf(class)
	for _, d := range s.drives {
		r.domains[d.ID] = outside
		if sel.has(d) {
			r.domains[d.ID] = l.domainOf(d)
		}
	}
	return r
}

// Allows reports whether these drives are all of the class, and no failure domain has more of them than the parity.
func (r Rule) Allows(drives []pool.DriveID) bool {
	var held tally
	for _, id := range drives {
		if domain, known := r.domains[id]; known && (domain == outside || !held.take(domain, r.parity)) {
			return false
		}
	}
	return true
}

// Reach says whether the stripes of a class span two sites. Two equal values with Sites
// set show that every stripe which was allocated between them does.
type Reach struct {
	// Sites says that the writable drives are in several sites. A node without a site counts as one.
	Sites bool
	// confined counts the stripes of the class that were laid out within one site.
	confined uint64
}

// Reach reports on a class of a grid.
func (s *Space) Reach(class string) Reach {
	s.mu.Lock()
	defer s.mu.Unlock()
	drives := s.gather(class, Journal, nil, false)
	return Reach{len(drives) > 0 && !inOneDomain(drives), s.confined[class]}
}
