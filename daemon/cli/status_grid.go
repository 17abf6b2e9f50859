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
	drives := plural(g.CanLoseDrives, "drive")
	switch {
	case g.CanLoseNode && slices.ContainsFunc(g.Nodes, func(n api.Node) bool { return n.Site != "" }):
		return "any one site, or " + drives
	case g.CanLoseNode:
		return "any one node, or " + drives
	case g.CanLoseDrives > 0:
		return drives + ", but no node"
	}
	return "nothing more"
}
