package engine_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/disk/pool"
)

func (g *grid) awaitDrained(e *engine.Engine, node string) {
	g.t.Helper()
	eventually(g.t, node+" is drained", func() bool { return e.Repair.NodeDrain(node).Done })
}

func TestADrainedNodeStaysAMemberAndItsAbsenceCountsAgainstNothing(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2, 2))
	g.fill(e, 10)
	must(t, e.Repair.DrainNode("n4"))
	e = g.takeOver()
	g.awaitDrained(e, "n4")
	g.settle(e)
	if drives := e.Pool.DrivesOf("n4"); len(drives) != 2 {
		t.Fatalf("the drained node has %d drives", len(drives))
	}
	g.lose(e, g.Node("n4"))
	eventually(t, "the grid can lose another node", func() bool { return e.Pool.Margin().WritesWithoutDomain })
	g.lose(e, g.Node("n1"))
	must(t, g.readAll(e))

	g.welcome(e, g.Node("n1"))
	g.welcome(e, g.Node("n4"))
	must(t, e.Repair.UndrainNode("n4"))
	g.settle(e)
	if drain := e.Repair.NodeDrain("n4"); drain.Begun || drain.Left == 0 {
		t.Errorf("after the drain was called off, the node is at %+v", drain)
	}
}

func TestANodeIsNotDrainedIfItsDataWouldNotFit(t *testing.T) {
	g, e := newGrid(t, enginetest.GridOptions{Drives: []int{2, 2, 2}, DriveSize: 32 << 20})
	for e.Status().FullRatio < 0.6 {
		_, err := g.write(e, large, chunks.Placement{})
		must(t, err)
	}
	if err := e.Repair.DrainNode("n1"); !errors.Is(err, fault.Full) {
		t.Errorf("draining: %v", err)
	}
	if err := e.Repair.RemoveNode("n1"); err == nil || slices.ContainsFunc(e.Pool.Drives(), (*pool.Drive).Draining) || len(e.Pool.Drives()) != 6 {
		t.Errorf("the refusal has changed the pool, or the removal was not refused: %v", err)
	}
}

func TestAFailoverDoesNotRestartTheWaitForAnAbsentNode(t *testing.T) {
	g, _ := newGrid(t, nodes(2, 2, 2, 2))
	open := func() *engine.Engine {
		config := g.Elect(t)
		config.RebuildAfter = time.Hour
		e, err := g.open(config)
		must(t, err)
		return e
	}
	e := open()
	g.fill(e, 4)
	g.lose(e, g.Node("n4"))
	g.settle(e)
	absent := e.Pool.DrivesOf("n4")[0]
	e = open()
	g.settle(e)
	if since := e.Repair.DownSince(absent.ID()); since.Sub(absent.DownSince()).Abs() > time.Millisecond {
		t.Errorf("the drive went at %v, and the next head counts from %v", absent.DownSince(), since)
	}
	g.welcome(e, g.Node("n4"))
	g.lose(e, g.Node("n4"))
	if since, want := e.Repair.DownSince(absent.ID()), e.Pool.Drive(absent.ID()).DownSince(); !since.Equal(want) {
		t.Errorf("the drive went again at %v, and the head counts from %v", want, since)
	}
}

// joinLate returns a grid of four nodes with data, of which the last has yet to be welcomed.
func joinLate(t *testing.T) (*grid, *engine.Engine, *enginetest.Node) {
	g := &grid{enginetest.FormatGrid(t, nodes(2, 2, 2, 2)), t, map[chunks.ID]int{}}
	e := g.takeOver()
	for _, n := range g.Nodes[:3] {
		g.welcome(e, n)
	}
	g.settle(e)
	g.fill(e, 20)
	return g, e, g.Nodes[3]
}

func (g *grid) wantShare(e *engine.Engine, node string) {
	g.t.Helper()
	g.settle(e)
	if own, all := e.Repair.NodeDrain(node).Left, e.Status().Used; 6*own < all {
		g.t.Errorf("%s holds %d of %d bytes", node, own, all)
	}
}

func TestANewNodeGetsItsShareIfTheHeadEndsAsItJoins(t *testing.T) {
	g, e, late := joinLate(t)
	_, err := e.Pool.Welcome(late.Paths...) // the root has the drives, and nothing has asked for a rebalance
	must(t, err)
	g.wantShare(g.takeOver(), late.Name)
}

func TestANewNodeGetsItsShareIfItIsAwayAsItJoins(t *testing.T) {
	g, e, late := joinLate(t)
	e.Repair.Pause()
	g.welcome(e, late)
	g.lose(e, late)
	e.Repair.Resume()
	g.settle(e)
	g.welcome(e, late)
	g.wantShare(e, late.Name)
}
