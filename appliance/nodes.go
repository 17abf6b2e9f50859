package appliance

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
)

// CheckRulesWithout fails if a placement of the policy in force needs the drives of a grid's node.
func (c *Core) CheckRulesWithout(node string) error {
	for owner, p := range c.parts.Protection.Policy().Placements() {
		if p.Cloud == "" && p != (ilm.Placement{}) && c.parts.Chunks.NeedsNode(p.Placement, node) {
			return fault.Newf(fault.InvalidRequest, "without %s the drives couldn't hold the placement %q of %s: change that with `basalt config apply`, or add a node first", node, p, owner)
		}
	}
	return nil
}
