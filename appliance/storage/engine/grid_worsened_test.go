package engine_test

import (
	"sync/atomic"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

func TestTheNextHeadRespreadsWhatWasRepairedIntoOneSite(t *testing.T) {
	g, e := newGrid(t, inSites("east", "east", "west", "west"))
	id := g.put(e, chunks.Placement{})
	g.respread(e, 2) // The saved place is then past the chunk.
	g.lose(e, g.Nodes[2])
	g.lose(e, g.Nodes[3])
	g.settle(e)
	_, err := e.Chunks.Mend(t.Context(), id, chunks.Order{
		Verify: func(pool.DriveID) bool { return false },
		Leave:  func(d pool.DriveID) bool { return e.Pool.Drive(d).Site() == "west" },
	})
	must(t, err)
	g.wantSites(e, id, "east", "east", "east", "east")

	e = g.takeOver()
	g.welcome(e, g.Nodes[2])
	g.welcome(e, g.Nodes[3])
	eventually(t, "the grid can lose a site", func() bool { return e.Status().Margin.Domain })
	g.wantSites(e, id, "east", "east", "west", "west")
	must(t, g.readAll(e))
}

func TestAGridCannotLoseASiteWhileItsRingIsInOne(t *testing.T) {
	g, e := newGrid(t, inSites("east", "east", "west", "west"))
	g.lose(e, g.Nodes[2])
	g.lose(e, g.Nodes[3])
	eventually(t, "the ring has left the absent site", func() bool { return !e.Journal.RingSpansSites() })
	g.settle(e)

	// The site returns with image files that have no room for a copy of the ring.
	ring := e.Pool.Ring()
	var roomy atomic.Bool
	for _, n := range g.Nodes[2:] {
		for _, path := range n.Machine.Paths() {
			n.Machine.Drive(path).Intercept(func(r device.Request) error {
				if r.Op != device.Read && r.Offset >= ring.Start && r.Offset < ring.End && !roomy.Load() {
					return device.ErrNoSpace
				}
				return nil
			})
		}
		g.welcome(e, n)
	}
	eventually(t, "the stripes are known to be safe", func() bool { return e.Pool.Margin().Domain && !e.Repair.Exposure().Domain })
	if s := e.Status(); s.Margin.Domain || s.Health == pool.OK {
		t.Fatalf("%+v", s)
	}
	roomy.Store(true)
	must(t, e.Journal.Reseat())
	eventually(t, "the grid can lose a site", func() bool { return e.Status().Margin.Domain })
}
