package engine_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
)

var errCrash = errors.New("the head has crashed")

func wantRefusal(t *testing.T, err error) {
	t.Helper()
	if code := fault.CodeOf(err); code != fault.ReadOnly && code != fault.Unavailable {
		t.Fatalf("got %v with code %d, want a refusal that clients may retry", err, code)
	}
}

func TestANewGridWaitsForASecondNodeAndThenTakesWrites(t *testing.T) {
	g := &grid{enginetest.FormatGrid(t, nodes(1, 2)), t, map[chunks.ID]int{}}
	g.takeOver()
	e := g.takeOver()
	if s := e.Status(); !errors.Is(s.Refusal, pool.ErrAwaitingNodes) || s.Health != pool.ReadOnly || s.Full {
		t.Fatalf("%+v", s)
	}
	wantRefusal(t, put(e, 0, 100))
	g.welcome(e, g.Nodes[1])
	eventually(t, "the journal takes records", func() bool { return e.Journal.Writable() == nil })
	g.fill(e, 4)
	g.wantSpread(e)
	must(t, g.readAll(g.takeOver()))
}

func TestOneNodeOfManyDrivesIsNotEnough(t *testing.T) {
	g := &grid{enginetest.FormatGrid(t, nodes(6)), t, nil}
	if err := g.takeOver().Journal.Writable(); !errors.Is(err, pool.ErrAwaitingNodes) {
		t.Fatal(err)
	}
}

func TestAGridsDrivesOpenWithoutARootOnlyForReading(t *testing.T) {
	g, e := newGrid(t, nodes(4, 4, 4))
	g.fill(e, 8)
	must(t, e.Close())
	all := sim.New(1)
	for _, n := range g.Nodes[1:] {
		for _, path := range n.Machine.Paths() {
			must(t, all.Attach("/"+n.Name+"/"+path, n.Machine.Drive(path).Clone()))
		}
	}
	config := engine.Config{Drives: engine.Drives{Queue: all}, Paths: all.Paths(), StateDir: t.TempDir()}
	if _, err := g.open(config); !errors.Is(err, pool.ErrInGrid) {
		t.Fatal(err)
	}
	config.ReadOnly = true
	e, err := g.open(config)
	must(t, err)
	must(t, errors.Join(g.readAll(e), e.Check(t.Context())))
	must(t, e.Close())
	config.Paths = config.Paths[1:]
	if _, err := g.open(config); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatal(err)
	}
}

func TestATakeoverCostsTwoCommitsAndLittleMoreThanOneRing(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	g.fill(e, 8)
	g.Nodes[0].Disconnect()
	_, before := g.Root()
	read, written := g.traffic()
	next := g.takeOver()
	_, after := g.Root()
	readNow, writtenNow := g.traffic()
	ring := next.Pool.Ring().Size()
	if after-before != 2 || readNow-read > ring+5<<19 || writtenNow-written > 1<<20 {
		t.Fatalf("%d commits, %d bytes read and %d written", after-before, readNow-read, writtenNow-written)
	}
	if got := next.Journal.AttachedRingNodes(); !slices.Equal(got, []string{"n2", "n3"}) {
		t.Fatal(got)
	}
	must(t, g.readAll(next))
}

// frozen is a queue on which one node answers nothing until thaw is closed.
type frozen struct {
	device.Queue
	node string
	thaw chan struct{}
}

func (f frozen) Open(name string) (device.Device, error) {
	if node, _ := device.SplitNode(name); node == f.node {
		<-f.thaw
		return nil, device.ErrUnreachable
	}
	return f.Queue.Open(name)
}

func TestATakeoverDoesNotWaitForAFrozenNode(t *testing.T) {
	g, e := newGrid(t, nodes(4, 4, 4))
	g.fill(e, 4)
	config, thaw := g.Elect(t), make(chan struct{})
	defer close(thaw)
	config.Queue, config.Head.Patience = frozen{config.Queue, "n1", thaw}, time.Millisecond
	e, err := g.open(config)
	must(t, err)
	if d := e.Pool.Drives()[0]; d.State() != pool.Away || d.Stale() {
		t.Fatal(d.State())
	}
	g.fill(e, 4)
	must(t, g.readAll(e))
}

func TestADeposedHeadAcknowledgesNothing(t *testing.T) {
	g, old := newGrid(t, nodes(2, 2, 2))
	g.fill(old, 4)
	g.Nodes[0].Disconnect()
	e := g.takeOver()
	g.Nodes[0].Reconnect()
	wantRefusal(t, put(old, 0, 100))
	_, err := g.write(old, large, chunks.Placement{})
	wantRefusal(t, err)
	for id, size := range g.sizes {
		if size >= large {
			wantRefusal(t, g.read(old, id))
		}
	}
	if !errors.Is(old.Pool.Deposed(), pool.ErrDeposed) {
		t.Fatal(old.Pool.Writable())
	}
	g.fill(e, 4)
	must(t, g.readAll(e))
}

func TestADeposedHeadWritesNothingToANodeThatHasForgottenItsTerm(t *testing.T) {
	g, old := newGrid(t, nodes(2, 2, 2))
	n := g.Nodes[2]
	g.lose(old, n)
	g.settle(old)
	g.Elect(t)
	n.Reconnect()
	n.ForgetTerm()
	before := n.Written.Load()
	if _, err := old.Welcome(n.Paths...); !errors.Is(err, pool.ErrDeposed) || n.Written.Load() != before {
		t.Fatalf("%v, after writing %d bytes", err, n.Written.Load()-before)
	}
	wantRefusal(t, put(old, 0, 100))
}

func TestAFailedCommitReachesNoLabelAndEndsAllWriting(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	g.AfterCommit(func() error { return errCrash })
	_, before := g.traffic()
	err := e.Pool.SetManifest(e.Pool.Manifest()) // a change of a drive would wake the journal, which writes by itself
	if _, after := g.traffic(); !errors.Is(err, pool.ErrReadOnly) || after != before {
		t.Fatalf("%v, after writing %d bytes", err, after-before)
	}
	g.AfterCommit(nil)
	_, err = e.Welcome(g.Nodes[0].Paths...)
	if !errors.Is(err, pool.ErrDeposed) {
		t.Fatal(err)
	}
	wantRefusal(t, put(e, 0, 100))
}

// crashTakeovers lets some heads get as far as a commit each, the first or the second by turns, and no further.
func (g *grid) crashTakeovers(count, lastCommit int) {
	g.t.Helper()
	for i := range count {
		left := 1 + i%lastCommit
		g.AfterCommit(func() error {
			left--
			if left == 0 {
				return errCrash
			}
			return nil
		})
		if _, err := g.open(g.Elect(g.t)); !errors.Is(err, errCrash) {
			g.t.Fatal(err)
		}
	}
	g.AfterCommit(nil)
}

func snapshotOf(n *enginetest.Node) (restore func()) {
	images := map[string]sim.Image{}
	for _, path := range n.Machine.Paths() {
		images[path] = n.Machine.Drive(path).Clone()
	}
	return func() {
		for path, image := range images {
			n.Machine.Drive(path).Restore(image)
		}
	}
}

func staleNodes(e *engine.Engine) (stale []string) {
	for _, d := range e.Pool.Drives() {
		if d.Stale() {
			stale = append(stale, d.Node())
		}
	}
	return slices.Compact(stale)
}

func TestOnlyADriveThatWasRolledBackIsStaleAfterTakeoversThatCrashed(t *testing.T) {
	for crashes := range 5 {
		g, _ := newGrid(t, nodes(2, 2, 2))
		restore := snapshotOf(g.Nodes[1])
		g.fill(g.takeOver(), 8)
		restore()
		g.crashTakeovers(crashes, 2)
		config := g.Elect(t)
		config.Repairing = true // so that nothing is verified yet
		e, err := g.open(config)
		must(t, err)
		if stale := staleNodes(e); !slices.Equal(stale, []string{"n2"}) {
			t.Fatalf("after %d crashes %v are stale", crashes, stale)
		}
		e = g.takeOver()
		g.settle(e)
		if e.Status().Health != pool.OK {
			t.Fatalf("%+v", e.Status())
		}
		g.readWithoutEachNode()
	}
}

func TestARingCopyThatWasRolledBackDoesNotOpenThePool(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2))
	restore := snapshotOf(g.Nodes[1])
	g.fill(g.takeOver(), 4)
	_ = e.Close() // it is deposed
	restore()
	g.Nodes[0].Disconnect()
	// Each attempt brings the labels up to date, and the next must know all the same.
	for range 3 {
		if _, err := g.open(g.Elect(t)); !errors.Is(err, pool.ErrTooFewDrives) {
			t.Fatal(err)
		}
	}
	g.Nodes[0].Reconnect()
	e = g.takeOver()
	g.settle(e)
	g.Nodes[0].Disconnect()
	must(t, g.readAll(g.takeOver()))
}

func TestANodeThatReturnsRolledBackIsVerified(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	n := g.Nodes[2]
	restore := snapshotOf(n)
	g.fill(e, 8)
	must(t, e.Store.Snapshot(t.Context()))
	g.lose(e, n)
	restore()
	g.welcome(e, n)
	g.settle(e)
	g.readWithoutEachNode()
}

func TestARootThatIsOlderThanTheDrivesIsRefused(t *testing.T) {
	g, _ := newGrid(t, nodes(2, 2, 2))
	old, _ := g.Root()
	g.takeOver()
	config := g.Elect(t)
	config.Head.Current = old
	if _, err := g.open(config); err == nil || !strings.Contains(err.Error(), "gone back in time") {
		t.Fatal(err)
	}
}

func TestTheRingsNodesAreToldOfBeforeAndAfterEachCommit(t *testing.T) {
	g, _ := newGrid(t, nodes(2, 2, 2, 2))
	var mu sync.Mutex
	var heard []string
	hear := func(news string) {
		mu.Lock()
		defer mu.Unlock()
		heard = slices.Compact(append(heard, news))
	}
	g.Nodes[0].Disconnect()
	g.AfterCommit(func() error { hear("commit"); return nil })
	config := g.Elect(t)
	config.OnRing = func(nodes []string) { hear(strings.Join(nodes, "+")) }
	e, err := g.open(config)
	must(t, err)
	must(t, e.Close())
	if want := []string{"commit", "n1+n2+n3", "n1+n2+n3+n4", "commit", "n2+n3+n4"}; !slices.Equal(heard, want) {
		t.Fatal(heard)
	}
}

func TestARingPlantedOnOneNodeIsLostWithIt(t *testing.T) {
	g, _ := newGrid(t, nodes(4, 4, 4))
	config := g.Elect(t)
	config.PlantRingOnOneNode = true
	e, err := g.open(config)
	must(t, err)
	g.fill(e, 1)
	g.Nodes[0].Disconnect()
	if _, err := g.open(g.Elect(t)); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatal(err)
	}
}

// work writes until the head refuses, which it must do in a way that clients may retry.
func (g *grid) work(e *engine.Engine, random *rand.Rand, writes int) {
	g.t.Helper()
	for range writes {
		_, err := g.write(e, 1+random.IntN(large/2), chunks.Placement{})
		if err == nil {
			err = put(e, random.IntN(8), 200_000) // so that the ring is sealed now and then
		}
		if err != nil {
			wantRefusal(g.t, err)
			return
		}
	}
}

func TestNoAcknowledgedChunkIsLostToPowerCutsAndOverlappingHeads(t *testing.T) {
	layouts := [][]int{{2, 2, 2}, {4, 4, 4}, {2, 3, 2, 4}}
	for seed := range uint64(9) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			g, e := newGrid(t, enginetest.GridOptions{Drives: layouts[seed%3], Seed: seed})
			for range 8 {
				e = g.survivePowerCut(e, random)
			}
			g.readWithoutEachNode()
		})
	}
}

// survivePowerCut cuts the power of a node, or of all, at some point of a takeover or of the writes. It returns the head.
func (g *grid) survivePowerCut(old *engine.Engine, random *rand.Rand) *engine.Engine {
	g.t.Helper()
	victims := g.Nodes
	if random.IntN(4) > 0 {
		victims = g.Nodes[random.IntN(len(g.Nodes)):][:1]
	}
	for _, n := range victims {
		n.Machine.CutPowerAfter(random.IntN(60))
	}
	g.work(old, random, random.IntN(6))

	// The old head goes on writing while the new one takes over.
	late, lateRandom := &grid{g.Grid, g.t, map[chunks.ID]int{}}, rand.New(rand.NewPCG(random.Uint64(), 0))
	var overlap sync.WaitGroup
	overlap.Go(func() { late.work(old, lateRandom, 6) })
	e, err := g.open(g.Elect(g.t))
	overlap.Wait()
	for id, size := range late.sizes {
		g.sizes[id] = size
	}
	if err == nil {
		g.work(e, random, 6)
	} else {
		wantRefusal(g.t, err)
	}
	_ = old.Close() // it is deposed

	for _, n := range victims {
		n.Machine.CutPower()
		n.Reconnect()
	}
	if err != nil || len(victims) > 1 {
		e = g.takeOver()
	}
	g.welcome(e, victims[0])
	if stale := staleNodes(e); len(stale) > 0 {
		g.t.Fatalf("%v are stale", stale)
	}
	must(g.t, errors.Join(e.Journal.Writable(), g.readAll(e)))
	return e
}

func TestARingCopyThatHasSilentlyLostItsRecordsIsMadeUpForByTheNext(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	g.fill(e, 8)
	ring := e.Pool.Ring()
	g.Nodes[0].Machine.Drive("d1").Poke(make([]byte, ring.Size()), ring.Start)
	must(t, g.readAll(g.takeOver()))
}
