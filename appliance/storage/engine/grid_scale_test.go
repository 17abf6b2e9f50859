package engine_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/disk/pool"
)

func TestThirtyNodesOf24DrivesFailOverAndRebuildANode(t *testing.T) {
	const nodeCount, drivesPerNode = 30, 24
	g := &grid{enginetest.FormatGrid(t, nodes(slices.Repeat([]int{drivesPerNode}, nodeCount)...)), t, map[chunks.ID]int{}}
	e := g.takeOver()
	var paths []string
	for _, n := range g.Nodes {
		paths = append(paths, n.Paths...)
	}
	_, err := e.Welcome(paths...)
	must(t, err)
	g.settle(e)
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.wantShape(e, id, "16+2")
	g.fill(e, 60)
	must(t, errors.Join(put(e, 0, large), e.Store.Snapshot(t.Context())))
	if s := e.Status(); s.Health != pool.OK || len(s.Drives) != nodeCount*drivesPerNode {
		t.Fatalf("%d drives are %s", len(s.Drives), s.Health)
	}

	// Whole labels on all drives would be 4 for each drive to read and write, of this size.
	root, _ := g.Root()
	quadratic := int64(4 * len(root) * nodeCount * drivesPerNode)
	g.Nodes[0].Disconnect()
	readBefore, writtenBefore := g.traffic()
	e = g.takeOver()
	read, written := g.traffic()
	if moved := read - readBefore + written - writtenBefore; moved > quadratic/3 {
		t.Errorf("a takeover moved %d bytes, with a root of %d", moved, len(root))
	}
	must(t, g.readAll(e))

	e.Repair.SetSchedule(0, 0)
	g.settle(e)
	s := e.Status()
	if slices.ContainsFunc(s.Drives[:drivesPerNode], func(d engine.DriveStatus) bool { return d.State() != pool.Vacated }) || !s.Margin.WritesWithoutDomain {
		t.Fatalf("the node was not rebuilt: %+v", s.Margin)
	}
	g.wantShape(e, id, "16+2")
	g.wantSpread(e)
	g.lose(e, g.Nodes[1])
	must(t, errors.Join(g.readAll(e), e.Check(t.Context())))

	// Without a root, the pool is found from the few labels that are whole.
	config := g.Elect(t)
	config.Head, config.ReadOnly = nil, true
	for _, n := range g.Nodes {
		config.Paths = append(config.Paths, n.Paths[drivesPerNode-1])
	}
	if _, err := g.open(config); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatalf("abridged labels alone: %v", err)
	}
	config.Paths = nil
	for _, n := range g.Nodes[2:] {
		config.Paths = append(config.Paths, n.Paths...)
	}
	e, err = g.open(config)
	must(t, err)
	must(t, g.readAll(e))
}
