package audit

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sort"
	"strings"
	"time"
)

// The limits of a Sum.
const (
	MaxGroups  = 100000
	MaxLargest = 100
)

// Sum counts the events of clients and ILM by their type, and measures their times or sizes.
type Sum struct {
	Sizes    bool          // measure bytes in place of microseconds
	ByBucket bool          // tell buckets apart
	ByTarget bool          // tell requests on objects from those on buckets
	ByResult bool          // tell results apart
	Period   time.Duration // tell periods of this length apart; zero: don't
	Largest  int           // how many of each group's largest events to keep

	groups map[string]*Group
}

// Group is the events that a Sum doesn't tell apart.
type Group struct {
	Name     string  `json:"name"`
	Count    int64   `json:"count"`
	Measured int64   `json:"measured"` // how many have a time or size, and count in what follows
	Min      uint64  `json:"min"`
	Max      uint64  `json:"max"`
	Mean     float64 `json:"mean"`
	Largest  []Entry `json:"largest,omitempty"`
}

// Code returns the code of the value that is measured.
func (s *Sum) Code() string {
	if s.Sizes {
		return "CSIZ"
	}
	return "TIME"
}

// Add counts an event.
func (s *Sum) Add(e Entry) error {
	if !slices.Contains([]Type{Put, Get, Head, Delete, Update, Post, RulesMet, ILMDelete}, e.Type()) {
		return nil
	}
	if s.groups == nil {
		s.groups = map[string]*Group{}
	}
	name := s.groupOf(e)
	g := s.groups[name]
	if g == nil {
		if len(s.groups) == MaxGroups {
			return fmt.Errorf("there are over %d groups; choose a longer period or fewer files", MaxGroups)
		}
		g = &Group{Name: name}
		s.groups[name] = g
	}
	g.Count++
	if value, ok := e.Number(s.Code()); ok {
		s.measure(g, e, value)
	}
	return nil
}

func (s *Sum) measure(g *Group, e Entry, value uint64) {
	if g.Measured++; g.Measured == 1 {
		g.Min = value
	}
	g.Min, g.Max = min(g.Min, value), max(g.Max, value)
	g.Mean += (float64(value) - g.Mean) / float64(g.Measured)
	rank := sort.Search(len(g.Largest), func(i int) bool {
		other, _ := g.Largest[i].Number(s.Code())
		return other < value
	})
	if rank < s.Largest {
		g.Largest = slices.Insert(g.Largest[:min(len(g.Largest), s.Largest-1)], rank, e)
	}
}

func (s *Sum) groupOf(e Entry) string {
	var parts []string
	if s.Period > 0 {
		parts = append(parts, e.Time().Truncate(s.Period).Format(time.RFC3339))
	}
	parts = append(parts, string(e.Type()))
	if s.ByBucket {
		parts = append(parts, cmp.Or(e.Bucket(), "-"))
	}
	if s.ByTarget {
		target := "bucket"
		if e.Path() != e.Bucket() {
			target = "object"
		}
		parts = append(parts, target)
	}
	if s.ByResult {
		parts = append(parts, e["RSLT"])
	}
	return strings.Join(parts, " ")
}

// Groups returns the groups by name.
func (s *Sum) Groups() []Group {
	groups := make([]Group, 0, len(s.groups))
	for _, name := range slices.Sorted(maps.Keys(s.groups)) {
		groups = append(groups, *s.groups[name])
	}
	return groups
}
