package advice

import (
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/grid/registry"
)

func hasSites(g *api.Grid) bool {
	return slices.ContainsFunc(g.Nodes, func(n api.Node) bool { return n.Site != "" })
}

// unitOfLoss names what a grid must be able to do without.
func unitOfLoss(g *api.Grid) string {
	if hasSites(g) {
		return "site"
	}
	return "node"
}

// quorum reports whether the nodes that match could elect a head.
func quorum(g *api.Grid, matches func(api.Node) bool) bool {
	var all []registry.Node
	for _, n := range g.Nodes {
		all = append(all, registry.Node{Name: n.Name, Site: n.Site})
	}
	names := nodesWhere(g, matches)
	return registry.Quorum(all, func(n registry.Node) bool { return slices.Contains(names, n.Name) })
}

// lackingSites says why a grid's sites and nodes are too few to lose a site, and what to do about it. Both are empty if they aren't.
func lackingSites(g *api.Grid) (why, next string) {
	withDrives := map[string]int{}
	for _, n := range g.Nodes {
		if n.Role != api.RoleWitness {
			withDrives[domain(n)]++
		}
	}
	all := domains(g)
	switch small := slices.IndexFunc(all, func(d string) bool { return withDrives[d] == 1 }); {
	case len(withDrives) == 2 && len(all) >= fewestDomains && small >= 0:
		return "a single node would be left to take writes", fmt.Sprintf("No write is left to one node, and a witness has no drives. Add a node with drives beside %s: %s.", all[small], addNode)
	case !hasSites(g):
	case len(all) == 1:
		return "all nodes are in " + all[0], "The grid stops if it loses its only site. Add nodes in two more sites; or, if nodes are all that may fail, take grid.site out of every file, and restart the nodes one by one."
	case len(withDrives) == 1:
		return "all drives are in one site", "Add nodes with drives in a second site: " + addNode + "."
	case len(all) < fewestDomains:
		return "it has only two", "The grid stops if it loses a site, until it has three sites, or two and a witness. To add a node, " + addNode + ". A witness's file has no pool.drives."
	}
	return "", ""
}
