package engine_test

import (
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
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
