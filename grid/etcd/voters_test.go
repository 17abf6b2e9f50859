package etcd

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/grid/registry"
)

func TestTheVotersSettleSoThatAnySiteCanBeLost(t *testing.T) {
	// The nodes join from left to right. Each letter is a site, and o stands for none.
	for layout, want := range map[string]string{
		"oooo": "ooo", "oooooo": "ooooo", "aabbcc": "aabbc", "aaabbbo": "aabbo", "aaaabo": "abo", "aabc": "abc", "aaaaabbbbbccccc": "aabbc", "aaaaab": "aaaab",
	} {
		var nodes []registry.Node
		var members []member
		for i, site := range strings.Split(layout, "") {
			nodes = append(nodes, registry.Node{Name: fmt.Sprintf("%s%02d", site, i), Site: strings.TrimPrefix(site, "o")})
			for _, n := range slices.Repeat(nodes, 3) {
				at := slices.IndexFunc(members, func(m member) bool { return m.name == n.Name })
				if deserves := deservesVote(n.Name, nodes, members); deserves && at < 0 {
					members = append(members, member{name: n.Name})
				} else if !deserves && at >= 0 {
					members = slices.Delete(members, at, at+1)
				}
			}
		}
		var sites []string
		for _, m := range members {
			sites = append(sites, m.name[:1])
		}
		if slices.Sort(sites); strings.Join(sites, "") != want {
			t.Errorf("%s: the voters are %v, want %s", layout, members, want)
		}
	}
}

func TestAThirdSiteGetsTheVoteOfANodeThatSharesItsSite(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 4)
	g.start(g.nodes[1:3]...)
	first := g.nodes[0]
	g.settle(first, 3)
	for i, site := range []string{"a", "a", "b", "c"} {
		record := nodeNamed(t, first.registry(), g.nodes[i].Identity.Name)
		record.Site = site
		check(t, first.registry().UpdateNode(g.ctx, record))
	}
	surplus := must(g.nodes[1].loadRecord()).Member
	g.start(g.nodes[3])
	g.settle(g.nodes[3], 3, surplus)
	g.intact(g.nodes[1])
	g.stop(g.nodes[:2]...)
	g.intact(g.nodes[3])
}
