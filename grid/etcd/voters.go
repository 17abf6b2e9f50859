package etcd

import (
	"cmp"
	"context"
	"slices"

	"github.com/basaltstore/basalt/grid/registry"
)

// Five voters outlive a site only if it has at most two of them.
const manyVoters, mostInASite = 5, 2

// wantedVoters returns how many of a grid's nodes should vote. It prefers three that outlive any site to five that don't.
func wantedVoters(nodes []registry.Node) int {
	sizes, places := map[string]int{}, 0
	for _, n := range nodes {
		if sizes[n.Domain()]++; sizes[n.Domain()] <= mostInASite {
			places++
		}
	}
	if len(nodes) >= manyVoters && (places >= manyVoters || len(sizes) < 3) {
		return manyVoters
	}
	return min(len(nodes), 3)
}

// deservesVote reports whether a node is among the best voters that it and the present ones make up. The voters
// go round the sites. Within that, nodes that are to stay go first, and then those that vote already.
//
// Each node asks this only of itself. So one that isn't running keeps no other from a vacant place.
func deservesVote(name string, nodes []registry.Node, members []member) bool {
	votes := map[string]bool{}
	for _, m := range voters(members) {
		votes[m.name] = true
	}
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n registry.Node) bool { return n.Removal == registry.Final })
	seats, held := wantedVoters(nodes), map[string]int{}
	left := slices.DeleteFunc(nodes, func(n registry.Node) bool { return n.Name != name && !votes[n.Name] })
	rank := func(n registry.Node) (rank int) {
		for _, drawback := range [...]bool{n.Removal != "", !votes[n.Name]} {
			if rank *= 2; drawback {
				rank++
			}
		}
		return rank
	}
	for ; seats > 0 && len(left) > 0; seats-- {
		best := slices.MinFunc(left, func(a, b registry.Node) int {
			return cmp.Or(held[a.Domain()]-held[b.Domain()], rank(a)-rank(b), cmp.Compare(a.Name, b.Name))
		})
		if best.Name == name {
			return true
		}
		held[best.Domain()]++
		left = slices.DeleteFunc(left, func(n registry.Node) bool { return n.Name == best.Name })
	}
	return false
}

// giveUpVote takes this node's member out of a cluster that has better voters, once all of those answer.
func (t *tender) giveUpVote(ctx context.Context, own member) (settled bool, _ error) {
	all := t.Report(ctx).Voters
	if len(all) <= 3 || slices.ContainsFunc(all, func(v Voter) bool { return !v.Reachable || v.Leaderless }) {
		return true, nil
	}
	_ = t.server.Server.TryTransferLeadershipOnShutdown() // Otherwise the others hold an election.
	if err := t.client.remove(ctx, own.id); err != nil {
		return false, err
	}
	t.config.Log.Info("this node has given up its vote in etcd, which has enough others")
	if err := t.stopServer(); err != nil {
		return false, err
	}
	return false, t.discardIfRemoved(nil)
}
