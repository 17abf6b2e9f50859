package chunks

import (
	"cmp"
	"slices"

	"github.com/basaltstore/basalt/disk/pool"
)

// NeedsNode reports whether a grid's drives can follow a placement, and could not without those of a node.
func (s *Store) NeedsNode(p Placement, node string) bool {
	shape, room := s.shape(p), s.stripes.Space()
	staying := slices.DeleteFunc(slices.Clone(s.pool.Drives()), func(d *pool.Drive) bool {
		return d.Class() != cmp.Or(p.Class, pool.StandardClass) || d.Draining()
	})
	var ids []pool.DriveID
	for _, d := range staying {
		if d.Node() != node {
			continue
		}
		ids = append(ids, d.ID())
		lastOfSite := !slices.ContainsFunc(staying, func(other *pool.Drive) bool { return other.Site() == d.Site() && other.Node() != node })
		if lastOfSite && slices.Contains(p.Sites.Names(), d.Site()) {
			return true
		}
	}
	shards := max(1, shape.Data) + shape.Parity
	return room.WidthWithout(shape.Class, shape.Parity) >= shards && room.WidthWithout(shape.Class, shape.Parity, ids...) < shards
}
