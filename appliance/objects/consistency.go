package objects

import (
	"cmp"
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/space"
)

// Every consistency level is linearizable. Two of them also refuse what the others would still serve:
// all while anything is missing, and strong-global a write that would be in only one site of a grid.

// Grid tells how far a grid's writes reach. A node without a site counts as a site.
type Grid interface {
	// Reach tells whether the journal's records reach two sites.
	Reach() space.Reach
	// PlacementSpansSites reports whether a chunk that was written now would have shards in two sites.
	PlacementSpansSites(p chunks.Placement) bool
	// ChunkSpansSites reports whether a chunk has shards in two sites.
	ChunkSpansSites(ctx context.Context, id chunks.ID) (bool, error)
}

func errOneSite(what string) error {
	return fault.New(fault.Unavailable, "the consistency level is strong-global, and "+what)
}

// level returns the call's consistency level. Without a bucket only the call's own counts.
func (c *Call) level(b *catalog.Bucket) record.Consistency {
	if b == nil {
		return c.Consistency
	}
	return cmp.Or(c.Consistency, b.Consistency)
}

func (s *Service) needsTwoSites(c *Call, b *catalog.Bucket) bool {
	return s.grid != nil && c.level(b) == record.ConsistencyStrongGlobal
}

// checkWhole refuses a call at the level all while a drive or a node is missing.
func (s *Service) checkWhole(c *Call, b *catalog.Bucket, class string) error {
	switch {
	case c.level(b) != record.ConsistencyAll || s.drives.Whole(class):
		return nil
	case s.grid != nil:
		return fault.New(fault.Unavailable, "the consistency level is all, and a node or a drive is missing")
	}
	return fault.New(fault.Unavailable, "the consistency level is all, and a drive is missing")
}

// checkGrid refuses a change that a grid can't make at the call's level. The result is for confirm.
func (s *Service) checkGrid(c *Call, b *catalog.Bucket) (began space.Reach, _ error) {
	if s.grid == nil {
		return began, nil
	}
	if s.needsTwoSites(c, b) {
		if began = s.grid.Reach(); !began.Sites {
			return began, errOneSite("writes reach only one site")
		}
	}
	return began, s.checkWhole(c, b, "")
}

// confirm fails if a site was lost while a change that needs two became durable. The change then stands, but isn't acknowledged.
func (s *Service) confirm(began space.Reach) error {
	if began.Sites && s.grid.Reach() != began {
		return errOneSite("a site was lost during the write")
	}
	return nil
}

// checkPlacement refuses, before they are read, bytes that could not be stored at the call's level.
func (s *Service) checkPlacement(c *Call, b *catalog.Bucket, p chunks.Placement) error {
	if c.twoSites = s.needsTwoSites(c, b); c.twoSites && (!s.grid.Reach().Sites || !s.grid.PlacementSpansSites(p)) {
		return errOneSite("the data would reach only one site")
	}
	return s.checkWhole(c, b, p.Class)
}

// checkShards refuses bytes of which some are in only one site, if the call needs two. That may be
// because a site has just been lost, or because they are shared with a version that was written without it.
func (s *Service) checkShards(ctx context.Context, c *Call, u upload) error {
	if !c.twoSites {
		return nil
	}
	pinned := u.Pin()
	defer pinned.Release()
	return pinned.EachChunk(func(id chunks.ID) error {
		spans, err := s.grid.ChunkSpansSites(ctx, id)
		if err == nil && !spans {
			return errOneSite("some of the data is in only one site")
		}
		return err
	})
}

// edit runs a change to objects or uploads at the level of the call or its bucket, and returns once it is durable.
func (s *Service) edit(c *Call, change func(*catalog.Edit) error) error {
	var began space.Reach
	err := s.catalog.Update(c.Actor, c.Bucket, func(e *catalog.Edit) (err error) {
		if began, err = s.checkGrid(c, e.Bucket); err != nil {
			return err
		}
		return change(e)
	})
	if err != nil {
		return err
	}
	return s.confirm(began)
}

// editBucket runs a change to a bucket itself. Only the call's own level counts, so that a bucket's can always be lowered.
func (s *Service) editBucket(c *Call, change func() error) error {
	began, err := s.checkGrid(c, nil)
	if err == nil {
		err = change()
	}
	if err != nil {
		return err
	}
	return s.confirm(began)
}
