package grid

import (
	"os"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestAGridComesBackByItselfAfterAllNodesAreKilled(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	c := startClients(t, g)
	// The second time, the old head stays away at first.
	for _, late := range []bool{false, true} {
		c.awaitProgress(g.Nodes...)
		head := g.Head()
		for _, n := range g.Nodes {
			n.Signal(syscall.SIGKILL)
		}
		for _, n := range g.Nodes {
			n.Wait()
		}
		for _, n := range g.Others(head) {
			n.Launch()
		}
		if late {
			c.awaitProgress(g.Others(head)...)
		}
		head.Launch()
		g.AwaitWhole()
	}
	c.stop()
	c.readEverything(g.Nodes[0])
	c.check(t)
}

func TestTheNodesOfAGridRestartOneByOneUnderLoad(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	c := startClients(t, g)
	c.awaitProgress(g.Nodes...)
	for _, n := range g.Nodes {
		c.endure(g, stopped(), n)
	}
	c.stop()
	c.readEverything(g.Nodes[0])
	c.check(t)
}

func TestEveryNodeRejoinsAfterLosingItsStateDirectory(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, hasty(3))
	c := startClients(t, g)
	drives := func() map[string]string {
		ids := map[string]string{}
		harness.Eventually(t, "a status with the drives", func() bool {
			for _, drive := range g.Head().Status().Drives {
				ids[drive.ID] = drive.Path
			}
			return len(ids) > 0
		})
		return ids
	}
	before := drives()
	c.awaitProgress(g.Nodes...)
	// The first is the founder and the head. At the end no state directory is as old as the data.
	for _, n := range g.Nodes {
		n.Kill()
		harness.Must(t, os.RemoveAll(n.StateDir))
		n.Try("serve").Expect(t, 1, "state directory", "basalt node join")
		c.awaitProgress(g.Others(n)...)
		g.Join(n)
		c.awaitProgress(g.Nodes...)
		g.AwaitWhole()
	}
	for id, path := range drives() {
		if before[id] != path {
			t.Errorf("%s was formatted anew", path)
		}
	}
	c.finish(g)
}
