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

// inSites gives each of some nodes two drives.
func inSites(sites ...string) enginetest.GridOptions {
	return enginetest.GridOptions{Drives: slices.Repeat([]int{2}, len(sites)), Sites: sites}
}

func (g *grid) drivesOf(e *engine.Engine, id chunks.ID) (drives []pool.DriveID) {
	for _, shard := range g.stripeOf(e, id).Shards {
		drives = append(drives, shard.Drive)
	}
	return drives
}

func TestTheSiteThatIsLeftOfTwoSpreadsWritesOverItsNodes(t *testing.T) {
	g, e := newGrid(t, inSites("a", "a", "b", "b"))
	g.fill(e, 8)
	must(t, errors.Join(put(e, 0, large), e.Store.Snapshot(t.Context())))
	g.wantSpread(e)
	reach := e.Stripes.Space().Reach(pool.StandardClass)
	if s := e.Status(); s.Health != pool.OK || !reach.Sites || !e.Journal.RingSpansSites() {
		t.Fatalf("%+v, %+v", s, reach)
	}

	g.Nodes[0].Disconnect()
	g.Nodes[1].Disconnect()
	e = g.takeOver()
	e.Repair.SetSchedule(0, 0)
	id, err := g.write(e, large, chunks.Placement{})
	must(t, errors.Join(err, g.readAll(e)))
	g.wantShape(e, id, "2+2")
	g.settle(e)
	rule := e.Stripes.Space().Rule(pool.StandardClass, 2)
	if rule.Attainable || rule.OneSite || rule.Allows(g.drivesOf(e, id)) || e.Journal.RingSpansSites() || e.Stripes.Space().Reach(pool.StandardClass).Sites {
		t.Fatalf("%+v", rule)
	}
	if s := e.Status(); s.Health != pool.Degraded || s.Drives[0].State() != pool.Away {
		t.Fatalf("the absent site was given up: %+v", s)
	}

	g.welcome(e, g.Nodes[0])
	g.welcome(e, g.Nodes[1])
	eventually(t, "the ring spans both sites", e.Journal.RingSpansSites)
	must(t, g.readAll(e))
}

func TestAGridInOneSiteSurvivesTheLossOfANode(t *testing.T) {
	g, e := newGrid(t, inSites("a", "a", "a"))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.wantShape(e, id, "4+2")
	if rule := e.Stripes.Space().Rule(pool.StandardClass, 2); !rule.OneSite || !rule.Attainable || !rule.Allows(g.drivesOf(e, id)) {
		t.Fatalf("%+v", rule)
	}
	for _, n := range g.Nodes {
		n.Disconnect()
		e = g.takeOver()
		g.fill(e, 1)
		must(t, g.readAll(e))
		g.welcome(e, n)
	}
	g.lose(e, g.Nodes[0])
	g.lose(e, g.Nodes[1])
	wantRefusal(t, put(e, 0, 100))
}

func TestANodeWithoutASiteIsOneOfItsOwn(t *testing.T) {
	g, e := newGrid(t, inSites("a", "a", "", ""))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.wantShape(e, id, "4+2")
	g.lose(e, g.Nodes[0])
	g.lose(e, g.Nodes[1])
	g.fill(e, 1)
	must(t, g.readAll(e))
}

func (g *grid) wantSites(e *engine.Engine, id chunks.ID, want ...string) {
	g.t.Helper()
	var sites []string
	for _, drive := range g.drivesOf(e, id) {
		sites = append(sites, e.Pool.Drive(drive).Site())
	}
	if slices.Sort(sites); !slices.Equal(sites, want) {
		g.t.Fatalf("chunk %d is in %v, want %v", id, sites, want)
	}
}

func TestChunksStayInTheSitesThatTheirPlacementsName(t *testing.T) {
	options := inSites("a", "a", "b", "b", "c", "c", "a")
	g := &grid{enginetest.FormatGrid(t, options), t, map[chunks.ID]int{}}
	e, late := g.takeOver(), g.Nodes[6]
	for _, n := range g.Nodes[:6] {
		g.welcome(e, n)
	}
	g.settle(e)
	local, everywhere := chunks.Placement{Data: 2, Parity: 2, Sites: "a"}, chunks.Placement{Data: 1, Parity: 2, Sites: chunks.SitesOf("c", "b", "a")}
	var locals, copies []chunks.ID
	for range 8 {
		id, err := g.write(e, large, local)
		other, otherErr := g.write(e, large, everywhere)
		must(t, errors.Join(err, otherErr))
		locals, copies = append(locals, id), append(copies, other)
	}

	// A node joins and takes its share, and another is rebuilt.
	g.welcome(e, late)
	g.settle(e)
	if !slices.ContainsFunc(locals, func(id chunks.ID) bool { return slices.Max(g.drivesOf(e, id)) > 12 }) {
		t.Error("the new node has nothing of what is kept in its site")
	}
	e.Repair.SetSchedule(0, 0)
	g.lose(e, g.Nodes[0])
	g.settle(e)
	for i := range locals {
		g.wantSites(e, locals[i], "a", "a", "a", "a")
		g.wantSites(e, copies[i], "a", "b", "c")
	}
	must(t, errors.Join(g.readAll(e), e.Check(t.Context())))

	g.lose(e, g.Nodes[4])
	g.lose(e, g.Nodes[5])
	if !e.Chunks.Fits(local, large) || e.Chunks.Fits(everywhere, large) {
		t.Error("a placement must fit just while all its sites are there")
	}
}
