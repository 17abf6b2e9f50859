package chunks

import (
	"cmp"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Sites is a set of a grid's sites: their names in order, with commas between. The empty set stands for all sites.
type Sites string

// SitesOf returns the set of some names, which must hold no comma.
func SitesOf(names ...string) Sites {
	return Sites(strings.Join(slices.Compact(slices.Sorted(slices.Values(names))), ","))
}

// Names lists the sites in order.
func (s Sites) Names() []string {
	if s == "" {
		return nil
	}
	return strings.Split(string(s), ",")
}

// SpansSites reports whether a chunk has shards in two sites or more. A node without a site counts as one.
func (s *Store) SpansSites(c *Chunk) bool {
	first := s.pool.Drive(c.stripe.Shards[0].Drive).Domain()
	return slices.ContainsFunc(c.stripe.Shards, func(shard stripe.Shard) bool { return s.pool.Drive(shard.Drive).Domain() != first })
}

// WouldSpanSites reports whether SpansSites would hold for a chunk that was written now.
func (s *Store) WouldSpanSites(p Placement) bool {
	return s.stripes.Space().Reach(s.shape(p).Class).Sites
}

// Layout is what a placement comes to on a grid's drives, be they up or down.
type Layout struct {
	// Shards is how many the placement asks for at least, and Width how many the drives allow.
	Shards, Width int
	// Sites lists, in order, the sites that have drives for it. Nodes without a site appear as the empty name.
	Sites []string
}

// Layout tells where a placement's chunks would lie.
func (s *Store) Layout(p Placement) Layout {
	shape, wanted := s.shape(p), p.Sites.Names()
	l := Layout{Shards: max(1, shape.Data) + shape.Parity, Width: s.stripes.Space().Rule(shape.Class, shape.Parity).Width}
	for _, d := range s.pool.Drives() {
		if d.Class() == cmp.Or(p.Class, pool.StandardClass) && !d.Vacated() && (wanted == nil || slices.Contains(wanted, d.Site())) {
			l.Sites = append(l.Sites, d.Site())
		}
	}
	slices.Sort(l.Sites)
	l.Sites = slices.Compact(l.Sites)
	return l
}

// lacksSite reports whether a placement can't write to a site that it names or, if it names none, to more than one of several.
func (s *Store) lacksSite(p Placement, shape stripe.Shape) bool {
	if p.Sites != "" {
		return slices.ContainsFunc(p.Sites.Names(), func(site string) bool {
			return !slices.ContainsFunc(s.pool.Drives(), func(d *pool.Drive) bool {
				return d.Site() == site && d.Class() == cmp.Or(p.Class, pool.StandardClass) && d.Accepts()
			})
		})
	}
	room := s.stripes.Space()
	return s.pool.InGrid() && !room.Reach(shape.Class).Sites && !room.Rule(shape.Class, shape.Parity).Attainable
}
