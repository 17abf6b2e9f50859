package cli

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
)

// printGrid prints the rows of a status that only a grid has.
func printGrid(out io.Writer, s api.Status) {
	g, head := s.Grid, "it reaches no head"
	if s.Health != api.HealthUnavailable {
		head = fmt.Sprintf("the head is %s, in term %d", g.Head, g.Term)
	}
	row(out, "Grid", fmt.Sprintf("%s; this is %s, and %s", plural(len(g.Nodes), "node"), g.Node, head))
	if s.Health != api.HealthUnavailable && !g.AwaitsNodes {
		row(out, "Can lose", describeMargin(g))
	}
	kind, member := "embedded", "voter"
	if g.Etcd.External {
		kind, member = "external", "endpoint"
	}
	etcd := kind + ", with " + plural(g.Etcd.Voters, member)
	if len(g.Etcd.Unreachable) > 0 {
		etcd += "; no answer from " + strings.Join(g.Etcd.Unreachable, ", ")
	}
	row(out, "etcd", etcd)
}

func describeMargin(g *api.Grid) string {
	drives, unit := plural(g.CanLoseDrives, "drive"), "node"
	if slices.ContainsFunc(g.Nodes, func(n api.Node) bool { return n.Site != "" }) {
		unit = "site"
	}
	switch {
	case g.CanLoseNode && g.OneSite != nil:
		return "any one " + unit + ", or " + drives + "; but " + describeOneSite(*g.OneSite)
	case g.CanLoseNode:
		return "any one " + unit + ", or " + drives
	case g.CanLoseDrives > 0:
		return drives + ", but no " + unit
	}
	return "nothing more"
}

// describeOneSite says what would be lost with its site.
func describeOneSite(kept api.OneSite) string {
	const named = 3
	var parts []string
	if kept.Bytes > 0 {
		parts = append(parts, size(kept.Bytes)+" would be lost with their site")
	}
	for _, p := range kept.Placements[:min(named, len(kept.Placements))] {
		parts = append(parts, p.Owner+" keeps data only in "+p.Site)
	}
	if more := len(kept.Placements) - named; more > 0 {
		parts = append(parts, fmt.Sprintf("%d more do likewise", more))
	}
	return strings.Join(parts, ", and ")
}
