package registry

import (
	"cmp"
	"math/big"
)

// Domain names what a node is lost with: its site, or else only itself.
func (n Node) Domain() string {
	if n.Site != "" {
		return "site " + n.Site
	}
	return "node " + n.Name
}

// Quorum reports whether the nodes that are reached are most of a grid. Every site weighs the same, however many
// nodes it has, and they share its weight. A node without a site is one of its own. If exactly half of the
// weight is reached, the number of nodes decides. So of two sets with no node in common, one at most is a quorum.
func Quorum(nodes []Node, reached func(Node) bool) bool {
	type site struct{ lead, size int64 }
	sites, lead := map[string]site{}, 0
	for _, n := range nodes {
		s, vote := sites[n.Domain()], -1
		if reached(n) {
			vote = 1
		}
		sites[n.Domain()], lead = site{s.lead + int64(vote), s.size + 1}, lead+vote
	}
	weight := new(big.Rat)
	for _, s := range sites {
		weight.Add(weight, big.NewRat(s.lead, s.size))
	}
	return cmp.Or(weight.Sign(), lead) > 0
}
