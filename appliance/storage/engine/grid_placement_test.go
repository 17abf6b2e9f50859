package engine_test

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

func TestStripesAreAsWideAsTheNodesAllow(t *testing.T) {
	for _, c := range []struct {
		options         enginetest.GridOptions
		whole, degraded string
	}{
		{nodes(2, 2, 2), "4+2", "2+2"},
		{nodes(4, 4, 4), "4+2", "2+2"},
		{nodes(1, 6, 2), "3+2", "2+2"},
		{nodes(2, 2, 2, 2), "4+2", "4+2"},
		{nodes(3, 3, 3, 3, 3), "6+2", "6+2"},
		{enginetest.GridOptions{Drives: []int{2, 2, 2, 2, 2, 2}, Sites: []string{"a", "a", "b", "b", "c", "c"}}, "4+2", "4+2"},
	} {
		t.Run(fmt.Sprint(c.options.Drives), func(t *testing.T) {
			g, e := newGrid(t, c.options)
			id, err := g.write(e, large, chunks.Placement{})
			must(t, err)
			g.wantShape(e, id, c.whole)
			g.fill(e, 8)
			for _, p := range []chunks.Placement{{Data: 1}, {Data: 1, Parity: 1}, {Data: 6, Parity: 1}, {Data: 6, Parity: 3}} {
				_, err = g.write(e, large, p)
				must(t, err)
			}
			must(t, errors.Join(put(e, 0, large), e.Store.Snapshot(t.Context())))
			if s := e.Status(); s.Health != pool.OK || s.Margin != (pool.Margin{Drives: 2, Domain: true, WritesWithoutDomain: true}) {
				t.Fatalf("%+v", s)
			}

			g.Nodes[0].Disconnect() // the write finds out
			id, err = g.write(e, large, chunks.Placement{})
			must(t, err)
			g.wantShape(e, id, c.degraded)
			if s := e.Status(); s.Health != pool.Degraded || s.Margin.Domain || s.Margin.Drives > 1 {
				t.Fatalf("%+v", s)
			}
			g.Nodes[0].Reconnect()
			g.readWithoutEachNode()
		})
	}
}

func TestUsableSpaceIsWhatCanBeWrittenAndAFullGridCanBeEmptiedWithoutANode(t *testing.T) {
	for _, drives := range [][]int{{2, 2, 2}, {8, 2, 2}, {1, 2, 5}, {6, 2, 2, 1}} {
		t.Run(fmt.Sprint(drives), func(t *testing.T) {
			g, e := newGrid(t, enginetest.GridOptions{Drives: drives, DriveSize: 24 << 20})
			promised, written := e.Status().Usable, int64(0)
			for ; ; written += large {
				if _, err := g.write(e, large, chunks.Placement{}); errors.Is(err, fault.Full) {
					break
				} else if err != nil {
					t.Fatal(err)
				}
			}
			if s := e.Status(); written < promised*95/100 || written > promised*105/100 || !s.Full {
				t.Fatalf("it promised %d bytes and took %d: %+v", promised, written, s)
			}
			g.wantSpread(e)
			g.lose(e, g.Nodes[0])
			for range 40 { // enough to seal the ring twice
				must(t, e.Store.Update(func(tx *store.Tx) error {
					tx.Freeing()
					tx.Put(key(0), value(0, 150_000))
					return nil
				}))
			}
			for id := range g.sizes {
				must(t, e.Store.Update(func(tx *store.Tx) error {
					tx.Freeing()
					return e.Chunks.Ref(tx, id, -1)
				}))
			}
			_, err := g.write(e, large, chunks.Placement{})
			must(t, err)
		})
	}
}

func TestAPoolThatLacksRoomOnlyWhileANodeIsAwayIsNotFull(t *testing.T) {
	g, e := newGrid(t, enginetest.GridOptions{Drives: []int{2, 4, 4}, DriveSize: 24 << 20})
	g.lose(e, g.Nodes[2])
	var err error
	for err == nil {
		_, err = g.write(e, large, chunks.Placement{})
	}
	wantRefusal(t, err)
	g.welcome(e, g.Nodes[2])
	g.fill(e, 1)
}

func TestAnAbsentNodeOfThreeIsNeitherRebuiltNorReadWhenItReturns(t *testing.T) {
	g, e := newGrid(t, nodes(4, 4, 4))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.fill(e, 16)
	must(t, errors.Join(put(e, 0, large), e.Store.Snapshot(t.Context())))
	archive := fmt.Sprint(e.Journal.Stripes())
	e.Repair.SetSchedule(0, 0)
	n := g.Nodes[1]
	g.lose(e, n)
	g.settle(e)
	report, err := e.Repair.Scrub(t.Context())
	if err != nil || report.Lost+report.Repaired+report.Unrepaired > 0 || report.Problem != "" {
		t.Fatalf("%+v, %v", report, err)
	}
	g.wantShape(e, id, "4+2")
	if fmt.Sprint(e.Journal.Stripes()) != archive {
		t.Fatal("the journal's stripes were rewritten")
	}
	before := n.Read.Load()
	g.welcome(e, n)
	g.settle(e)
	if read := n.Read.Load() - before; read > 64<<10 || e.Status().Health != pool.OK {
		t.Fatalf("%d bytes were read: %+v", read, e.Status())
	}
	if slices.ContainsFunc(e.Pool.Drives(), func(d *pool.Drive) bool { return d.Errors() > 0 }) {
		t.Fatal("a drive was blamed")
	}
}

func TestAnAbsentNodeOfFourIsRebuiltAtFullWidthAndFilledAgain(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2, 2))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.fill(e, 32)
	must(t, errors.Join(put(e, 0, large), e.Store.Snapshot(t.Context())))
	e.Repair.SetSchedule(0, 0)
	g.lose(e, g.Nodes[0])
	g.settle(e)
	g.wantShape(e, id, "4+2")
	if s := e.Status(); !s.Margin.Domain || s.Drives[0].State() != pool.Vacated {
		t.Fatalf("%+v", s)
	}
	g.wantSpread(e)
	g.welcome(e, g.Nodes[0])
	g.settle(e)
	if e.Status().Drives[0].Used == 0 {
		t.Fatal("the node got no data back")
	}
	g.readWithoutEachNode()
}

func TestAMendNeverNarrowsAStripeForAnAbsentNode(t *testing.T) {
	g, e := newGrid(t, nodes(4, 4, 4))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.lose(e, g.Nodes[0])
	away := func(id pool.DriveID) bool { return e.Pool.Drive(id).Away() }
	_, err = e.Chunks.Mend(t.Context(), id, chunks.Order{Leave: away, Verify: away})
	wantRefusal(t, err)
	g.wantShape(e, id, "4+2")
}

func TestAChunkOutOfReachIsUnavailableAndNotLost(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.Nodes[0].Disconnect()
	g.Nodes[1].Machine.Drive("d1").Die()
	if err := g.read(e, id); fault.CodeOf(err) != fault.Unavailable {
		t.Fatal(err)
	}
	report, err := e.Repair.Scrub(t.Context())
	if err != nil || report.Lost+report.Unrepaired > 0 || report.Problem == "" || e.Status().Margin.Drives != -1 {
		t.Fatalf("%+v, %v", report, err)
	}
	g.fill(e, 1)
	g.welcome(e, g.Nodes[0])
	must(t, g.readAll(e))
}

func TestTwoAbsentNodesStopWritesAndTakeovers(t *testing.T) {
	g, e := newGrid(t, nodes(4, 4, 4))
	g.lose(e, g.Nodes[0])
	g.lose(e, g.Nodes[1])
	wantRefusal(t, put(e, 0, 100))
	_, err := g.open(g.Elect(t))
	wantRefusal(t, err)
}

func TestAFailedDriveIsReplacedOnAnyNode(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.fill(e, 8)
	for _, n := range g.Nodes {
		n.Machine.Drive("d1").Die()
		g.fill(e, 1)
		old := n.Paths[0]
		n.Paths[0] = device.OnNode(n.Name, "new")
		_, err := e.Repair.Replace(old, n.Paths[0], pool.Intake{ImageSize: 1 << 30})
		must(t, err)
		g.settle(e)
	}
	g.wantShape(e, id, "4+2")
	if s := e.Status(); s.Health != pool.OK || len(s.Drives) != 6 {
		t.Fatalf("%+v", s)
	}
	g.readWithoutEachNode()
}

func TestTheLastDrivesOfASecondNodeCannotBeRemoved(t *testing.T) {
	_, e := newGrid(t, nodes(4, 1))
	if _, err := e.Repair.Remove("n2:d1"); !errors.Is(err, fault.InvalidRequest) {
		t.Fatal(err)
	}
	if err := e.Pool.SetDraining(5, true); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatal(err)
	}
	if s := e.Status(); s.Health != pool.Degraded || !s.Margin.Domain || s.Margin.WritesWithoutDomain {
		t.Fatalf("%+v", s)
	}
}

// holding is a queue that keeps the first write of shards back until release is closed.
type holding struct {
	device.Queue
	taken         *atomic.Bool
	held, release chan struct{}
}

func (h holding) Start(requests []device.Request) device.Pending {
	if len(requests) > 0 && requests[0].Op == device.Write && h.taken.CompareAndSwap(false, true) {
		close(h.held)
		<-h.release
	}
	return h.Queue.Start(requests)
}

func TestASmallWriteDoesNotWaitForTheOneBeforeIt(t *testing.T) {
	g, _ := newGrid(t, nodes(2, 2, 2))
	config := g.Elect(t)
	queue := holding{config.Queue, new(atomic.Bool), make(chan struct{}), make(chan struct{})}
	config.Queue = queue
	queue.taken.Store(true)
	e, err := g.open(config)
	must(t, err)
	g.settle(e)
	queue.taken.Store(false)
	first := make(chan error)
	go func() {
		_, err := g.write(e, 1000, chunks.Placement{})
		first <- err
	}()
	<-queue.held
	_, err = g.write(e, 2000, chunks.Placement{})
	close(queue.release)
	must(t, errors.Join(err, <-first, g.readAll(e)))
}
