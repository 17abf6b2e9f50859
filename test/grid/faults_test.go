package grid

import (
	"net/http"
	"testing"
	"time"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// fault is something that befalls one node.
type fault struct {
	name    string
	inflict func(*gridtest.Grid, *gridtest.Node)
	heal    func(*gridtest.Node)
	// answers says that the node's clients still get answers, which must be 503.
	answers bool
}

func killed() fault {
	return fault{name: "killed", inflict: func(_ *gridtest.Grid, n *gridtest.Node) { n.Kill() }, heal: func(n *gridtest.Node) { n.Launch() }}
}

func stopped() fault {
	return fault{name: "stopped", inflict: func(_ *gridtest.Grid, n *gridtest.Node) { n.Stop() }, heal: killed().heal}
}

func frozen() fault {
	return fault{name: "frozen", inflict: func(_ *gridtest.Grid, n *gridtest.Node) { n.Freeze() }, heal: (*gridtest.Node).Thaw}
}

func cutOff(direction gridtest.Direction) fault {
	name := map[gridtest.Direction]string{gridtest.Both: "isolated", gridtest.Incoming: "deaf", gridtest.Outgoing: "mute"}[direction]
	return fault{name, func(g *gridtest.Grid, n *gridtest.Node) { g.Isolate(n, direction) }, (*gridtest.Node).Reconnect, true}
}

func everyFault() []fault {
	return []fault{killed(), frozen(), cutOff(gridtest.Both), cutOff(gridtest.Incoming), cutOff(gridtest.Outgoing)}
}

func notTheHead(g *gridtest.Grid) *gridtest.Node { return g.Others(g.Head())[0] }

// hasty returns a grid for clients that put up with failovers.
func hasty(nodes int) gridtest.Options {
	return gridtest.Options{Nodes: nodes, Node: harness.Options{Grid: gridtest.Hasty, DriveMiB: 1024}}
}

// endure requires that the other nodes serve during a fault, and that all do after it.
func (c *clients) endure(g *gridtest.Grid, f fault, victim *gridtest.Node) {
	c.t.Helper()
	c.t.Logf("%s: %s is %s", time.Now().Format(time.StampMilli), victim.Name, f.name)
	f.inflict(g, victim)
	c.awaitProgress(g.Others(victim)...)
	if f.answers {
		// A head that is closing may cut a request off.
		harness.Eventually(c.t, victim.Name+" to refuse clients and load balancers", func() bool {
			err := c.read(c.ctx, victim, sharedKey(0))
			if err == nil {
				c.t.Fatalf("%s is %s, and has answered a read", victim.Name, f.name)
			}
			return statusOf(err) == http.StatusServiceUnavailable && !harness.Serves(victim.URL)
		})
	}
	c.ambush(victim)
	c.t.Logf("%s: %s returns", time.Now().Format(time.StampMilli), victim.Name)
	f.heal(victim)
	c.awaitProgress(g.Nodes...)
	g.AwaitWhole()
}

func TestHistoriesAreLinearizableWhateverBefallsTheHead(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	for _, f := range everyFault() {
		c.endure(g, f, g.Head())
	}
	c.finish(g)
}

func TestHistoriesAreLinearizableWhateverBefallsAnotherNode(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	for i, f := range everyFault() {
		c.endure(g, f, g.Others(g.Head())[i%2])
	}

	// The third node reaches both ends of the broken link.
	head := g.Head()
	others := g.Others(head)
	others[0].Cut(gridtest.Both, head.Machine)
	c.awaitProgress(others[1])
	others[0].Reconnect()
	c.awaitProgress(g.Nodes...)
	c.finish(g)
}

func TestAGridFailsOverWithTheUsersOwnEtcd(t *testing.T) {
	t.Parallel()
	options := hasty(3)
	options.ExternalEtcd = true
	g := gridtest.Start(t, options)
	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	c.endure(g, killed(), g.Head())
	c.endure(g, cutOff(gridtest.Both), g.Head())
	if etcd := g.Head().Status().Grid.Etcd; !etcd.External {
		t.Errorf("the status says of etcd: %+v", etcd)
	}

	// The head dies while there is no etcd to elect another.
	head := g.Head()
	g.Etcd.Kill()
	head.Kill()
	g.Etcd.Launch()
	c.awaitProgress(g.Others(head)...)
	head.Launch()
	c.stop()
	c.readEverything(head)
	c.check(t)
}

func TestFiveNodesLoseOneAfterAnother(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(5))
	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	c.endure(g, cutOff(gridtest.Both), g.Head())
	c.endure(g, frozen(), notTheHead(g))
	c.finish(g)
}
