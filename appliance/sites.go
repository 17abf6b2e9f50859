package appliance

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
)

// CheckSites returns why the grid's drives could not follow those placements of a policy
// that name sites, even if all of them were up. A nil policy is the one in force.
func (c *Core) CheckSites(policy *ilm.Policy) error {
	var errs []error
	for owner, p := range cmp.Or(policy, c.parts.Protection.Policy()).Placements() {
		if p.Sites == "" {
			continue
		}
		l := c.parts.Chunks.Layout(p.Placement)
		lacking := slices.DeleteFunc(p.Sites.Names(), func(site string) bool { return slices.Contains(l.Sites, site) })
		switch {
		case len(lacking) > 0:
			errs = append(errs, fmt.Errorf("%s names the site %q, which has no drives of the class %q", owner, lacking[0], cmp.Or(p.Class, pool.StandardClass)))
		case l.Width < l.Shards:
			errs = append(errs, fmt.Errorf("%s needs %d shards for the placement %q, and there is a place for %d: "+
				"no site, and in a single site no node, takes more of them than the placement has parity", owner, l.Shards, p, l.Width))
		}
	}
	return errors.Join(errs...)
}

// Confinement is a rule or a storage class that keeps data in a single site.
type Confinement struct{ Owner, Site string }

// Confinements lists what in the policy keeps data in a single site, by naming it or because only it has the class of drives.
func (c *Core) Confinements() (all []Confinement) {
	for owner, p := range c.parts.Protection.Policy().Placements() {
		if p.Cloud != "" || p.Class == "" && p.Sites == "" {
			continue
		}
		if sites := c.parts.Chunks.Layout(p.Placement).Sites; len(sites) == 1 && sites[0] != "" {
			all = append(all, Confinement{owner, sites[0]})
		}
	}
	return slices.Compact(all)
}

// OneSiteBytes returns how much is stored under placements that name a single site, without parity.
// It doesn't wait for the drives. If the index can't be read it is zero, and Status says why.
func (c *Core) OneSiteBytes() (bytes int64) {
	_ = c.parts.Store.Glance(func(tx *store.Tx) error {
		totals, err := c.parts.Chunks.Totals(tx)
		bytes = totals.InOneSite
		return err
	})
	return bytes
}
