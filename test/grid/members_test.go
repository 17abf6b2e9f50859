package grid

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// awaitStatus waits for a head's status that meets a condition.
func awaitStatus(t testing.TB, g *gridtest.Grid, what string, met func(api.Status) bool) {
	t.Helper()
	harness.Eventually(t, what, func() bool {
		var status api.Status
		harness.Must(t, json.Unmarshal([]byte(g.Insist("status", "--json")), &status))
		return status.Health != api.HealthUnavailable && met(status)
	})
}

// bytesOn returns what the drives of a node hold, and what those of all nodes do.
func bytesOn(status api.Status, node string) (own, all int64) {
	for _, d := range status.Drives {
		if all += d.UsedBytes; strings.HasPrefix(d.Path, node+":") {
			own += d.UsedBytes
		}
	}
	return own, all
}

// fillGrid stores objects that no client touches, and returns a check of them.
func fillGrid(t testing.TB, g *gridtest.Grid) (expect func(*gridtest.Node)) {
	const objects, size = 24, 2 << 20
	bucket := newBucket(t, g.Nodes[0], "earlier")
	for i := range objects {
		harness.Must(t, bucket.Put(fmt.Sprint(i), harness.Noise(uint64(i), size)))
	}
	return func(n *gridtest.Node) {
		for i := range objects {
			expectObject(t, through(n, bucket.Name), fmt.Sprint(i), harness.Noise(uint64(i), size))
		}
	}
}

// grow has a node join, and waits until it holds its share.
func grow(t testing.TB, g *gridtest.Grid, n *gridtest.Node) {
	t.Helper()
	g.Join(n)
	g.Nodes = append(g.Nodes, n)
	g.AwaitWhole()
	awaitStatus(t, g, n.Name+" to hold its share", func(s api.Status) bool {
		own, all := bytesOn(s, n.Name)
		return 3*own*int64(len(g.Nodes)) > 2*all
	})
}

func changeNode(t testing.TB, on *gridtest.Node, want string, args ...string) {
	t.Helper()
	var change api.NodeChange
	harness.Must(t, json.Unmarshal([]byte(on.Run(slices.Concat([]string{"node"}, args, []string{"--json"})...)), &change))
	if change.State != want {
		t.Fatalf("node %v: %+v, and its state should be %s", args, change, want)
	}
}

func expectVoters(t testing.TB, g *gridtest.Grid) {
	t.Helper()
	awaitStatus(t, g, "the nodes that are left to be etcd's voters", func(s api.Status) bool {
		silent := slices.ContainsFunc(s.Grid.Nodes, func(n api.Node) bool { return !n.Voter })
		return len(s.Grid.Nodes) == len(g.Nodes) && (s.Grid.Etcd.External || !silent && s.Grid.Etcd.Voters == len(g.Nodes))
	})
}

func TestAGridGrowsAndLosesItsFirstNodeWithoutFailingARequest(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, DriveMiB: 1024}})
	expectEarlier, c := fillGrid(t, g), startClients(t, g)
	c.awaitProgress(g.Nodes...)
	c.strict.Store(true)
	first, fourth := g.Nodes[0], g.NewNode("n4")
	grow(t, g, fourth)

	fourth.Try("node", "remove", "n9").Expect(t, 1, "no such node")
	changeNode(t, first, api.NodeDrained, "drain", "n4", "--wait")
	harness.Contains(t, first.Run("node", "list"), api.NodeDrained, "it holds no data")
	if own, _ := bytesOn(first.Status(), "n4"); own > 0 {
		t.Errorf("the drained node holds %d bytes", own)
	}
	changeNode(t, first, api.NodeOnline, "drain", "n4", "--cancel")

	handOver(t, first, first)
	c.excuse(first, true)
	changeNode(t, first, api.NodeRemoved, "remove", "n1", "--wait")
	if status := first.Wait(); status != 0 {
		t.Errorf("the removed node ended with status %d", status)
	}
	g.Nodes = g.Others(first)
	expectVoters(t, g)
	first.Try("serve").Expect(t, 2, "has been removed from its grid", "basalt node join")
	c.awaitProgress(g.Nodes[:2]...)
	c.strict.Store(false)
	c.stop()
	g.AwaitWhole()
	g.Nodes[0].Kill()
	expectEarlier(fourth)
	c.readEverything(g.Nodes[1])
	c.check(t)
}

func TestADeadNodeOfThreeIsReplacedAcrossAFailoverAndJoinsAgain(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	expectEarlier, c := fillGrid(t, g), startClients(t, g)
	c.awaitProgress(g.Nodes...)
	dead, fourth := g.Head(), g.NewNode("n4")
	dead.Kill()
	g.Nodes = g.Others(dead)
	c.awaitProgress(g.Nodes...)
	g.Nodes[0].Try("node", "drain", g.Nodes[1].Name).Expect(t, 1, "the grid is without "+dead.Name)
	g.Nodes[0].Try("node", "remove", g.Nodes[1].Name).Expect(t, 1, "too few nodes", dead.Name)

	g.Join(fourth)
	g.Nodes = append(g.Nodes, fourth)
	awaitStatus(t, g, "the new node's drives", func(s api.Status) bool { return len(s.Drives) == 8 })
	g.Insist("node", "remove", dead.Name)
	head := g.Head()
	head.Kill()
	head.Launch()
	expectVoters(t, g)
	g.AwaitWhole()
	c.awaitProgress(g.Nodes[:2]...)
	c.stop()

	dead.Try("serve").Expect(t, 2, "has been removed from its grid")
	grow(t, g, dead)
	fourth.Kill()
	expectEarlier(dead)
	c.readEverything(dead)
	c.check(t)
}

func TestAGridWithItsOwnEtcdShrinksToTwoNodesAndNoFurther(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{ExternalEtcd: true, Node: harness.Options{
		Grid: gridtest.Steady, Extra: "[[ilm.rule]]\nname = 'wide'\nbucket = 'wide'\nplacement = [{ code = '4+2' }]\n",
	}})
	expectEarlier, third := fillGrid(t, g), g.Nodes[2]
	third.Try("node", "remove", "n3").Expect(t, 1, `the rule "wide"`)
	g.Nodes[0].Options.Extra = ""
	g.Nodes[0].WriteConfig()
	g.Nodes[0].Run("config", "apply")
	g.Nodes[0].Try("node", "remove", "n3", "--wait").Expect(t, 0, "n3 has been removed", "stops if it loses another node")
	if status := third.Wait(); status != 0 {
		t.Errorf("the removed node ended with status %d", status)
	}
	g.Nodes = g.Others(third)
	g.Nodes[0].Try("node", "remove", "n2").Expect(t, 1, "add a node first")
	harness.Contains(t, g.Nodes[0].Run("upgrade"), "which is the newest")
	expectEarlier(g.Nodes[1])
}

func TestEtcdKeepsAnOddNumberOfVotersAsAGridShrinks(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Nodes: 5, Node: harness.Options{Grid: gridtest.Steady}})
	awaitStatus(t, g, "five voters", func(s api.Status) bool { return s.Grid.Etcd.Voters == 5 })
	leaving := notTheHead(g)
	g.Nodes = g.Others(leaving)
	changeNode(t, g.Nodes[0], api.NodeRemoved, "remove", leaving.Name, "--wait")
	if status := leaving.Wait(); status != 0 {
		t.Errorf("the removed node ended with status %d", status)
	}
	awaitStatus(t, g, "three voters", func(s api.Status) bool { return s.Grid.Etcd.Voters == 3 && s.Health == api.HealthOK })
}
