package engine_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/repair"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

func tryRespread(t *testing.T, e *engine.Engine, parity int) (repair.RespreadReport, error) {
	ticket, err := e.Repair.StartRespread(t.Context(), parity)
	if err != nil {
		return repair.RespreadReport{}, err
	}
	return e.Repair.AwaitRespread(t.Context(), ticket)
}

// respread runs one, and requires that a second finds nothing to do.
func (g *grid) respread(e *engine.Engine, parity int) repair.RespreadReport {
	g.t.Helper()
	report, err := tryRespread(g.t, e, parity)
	must(g.t, err)
	journal := fmt.Sprint(e.Journal.Stripes())
	if again, err := tryRespread(g.t, e, parity); err != nil || again.Chunks > 0 || journal != fmt.Sprint(e.Journal.Stripes()) {
		g.t.Fatalf("a second run: %+v, %v", again, err)
	}
	must(g.t, g.readAll(e))
	return report
}

func (g *grid) put(e *engine.Engine, p chunks.Placement) chunks.ID {
	g.t.Helper()
	id, err := g.write(e, large+len(g.sizes), p)
	must(g.t, err)
	return id
}

// archive gives the journal stripes of its own.
func (g *grid) archive(e *engine.Engine) {
	g.t.Helper()
	must(g.t, e.Store.Update(func(tx *store.Tx) error {
		tx.Put([]byte("\xf0padding"), value(1, 200_000))
		return nil
	}))
	must(g.t, e.Store.Snapshot(g.t.Context()))
}

// readWithout opens the closed pool without its first drives and without an index, and reads everything.
func (g *grid) readWithout(p *enginetest.Pool, lost int) error {
	config := p.Config
	config.Paths, config.StateDir, config.ReadOnly = p.Machine.Paths()[lost:], g.t.TempDir(), true
	e, err := engine.Open(g.t.Context(), config)
	if err != nil {
		return err
	}
	return errors.Join(g.readAll(e), e.Close())
}

func (g *grid) fillUp(e *engine.Engine) {
	for {
		if _, err := g.write(e, large+len(g.sizes), chunks.Placement{}); err != nil {
			if !errors.Is(err, fault.Full) {
				g.t.Fatal(err)
			}
			return
		}
	}
}

func TestAMachineChangesItsParityBothWays(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	g.fill(e, 8)
	plain, coded := g.put(e, chunks.Placement{}), g.put(e, chunks.Placement{Data: 2, Parity: 3})
	g.archive(e)
	before := g.stripeOf(e, coded)

	if report := g.respread(e, 3); report.Chunks != 9 {
		t.Fatalf("%+v", report)
	}
	g.wantShape(e, plain, "3+3")
	if s := e.Status(); s.Health != pool.OK || s.Margin.Drives != 3 || s.Unsafe != 0 {
		t.Fatalf("%+v", s)
	}
	must(t, errors.Join(e.Close(), g.readWithout(p, 3)))

	e = p.Open(t)
	g.respread(e, 1)
	g.wantShape(e, plain, "5+1")
	if g.stripeOf(e, coded).Without(before) != 0 || e.Journal.Stripes()[0].Parity() != 1 {
		t.Fatal("a rule's placement has changed, or the journal's has not")
	}
	if c, err := e.Chunks.Open(t.Context(), plain); err != nil || !e.Chunks.Placed(c, chunks.Placement{}) {
		t.Fatal("ILM would copy the chunk again", err)
	}
	must(t, errors.Join(e.Close(), g.readWithout(p, 1)))
	if err := g.readWithout(p, 2); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatalf("without two drives at parity 1: %v", err)
	}
}

func TestARaiseCountsOnlyOnceEveryChunkHasItAndGoesOnAfterARestart(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	g.fill(e, 8)
	e.Repair.Pause()
	_, err := e.Repair.StartRespread(t.Context(), 3)
	must(t, err)
	if s := e.Status(); s.Health != pool.Degraded || s.Margin.Drives != 2 || s.Unsafe == 0 {
		t.Fatalf("%+v", s)
	}
	g.wantShape(e, g.put(e, chunks.Placement{}), "3+3")
	p.Crash(e)
	e = p.Open(t)
	eventually(t, "the raise has ended", func() bool { return e.Status().Margin.Drives == 3 })
	must(t, errors.Join(e.Close(), g.readWithout(p, 3)))
}

func TestARaiseWaitsForAChunkThatIsCommittedLate(t *testing.T) {
	_, g, e := single(t, enginetest.Options{})
	buf, err := e.Buffers.Get(t.Context(), buffer.RoundUp(large))
	must(t, err)
	defer buf.Release()
	late, err := e.Chunks.Write(t.Context(), chunks.Data{Buffer: buf, Lengths: []uint32{large}, Plain: large}, chunks.Placement{})
	must(t, err)
	defer late.Release()
	other := g.put(e, chunks.Placement{})

	ticket, err := e.Repair.StartRespread(t.Context(), 3)
	must(t, err)
	eventually(t, "only the late chunk is unsafe", func() bool {
		return g.stripeOf(e, other).Parity() == 3 && e.Status().Unsafe == large/4*6
	})
	must(t, e.Store.Update(func(tx *store.Tx) error { return late.Commit(tx, 1) }))
	_, err = e.Repair.AwaitRespread(t.Context(), ticket)
	must(t, err)
	g.wantShape(e, late.ID(), "3+3")
}

func TestAChangeOfParityLosesNothingWhereverThePowerIsCut(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	g.fill(e, 4)
	g.archive(e)
	for step, cuts := 0, 0; cuts < 12; step += 17 {
		p.Machine.CutPowerAfter(step % 190)
		_, _ = tryRespread(t, e, 1+2*(cuts/3%2)) // it fails if the power is cut first
		covered := e.Pool.Covered()
		p.Crash(e)
		cuts++
		// The labels promise either what they did before the last step, or after it.
		if err := g.readWithout(p, covered); err != nil && (!errors.Is(err, pool.ErrTooFewDrives) || g.readWithout(p, 1) != nil) {
			t.Fatalf("after %d requests: %v", step, err)
		}
		e = p.Open(t)
	}
	g.respread(e, 3)
}

func TestAParityThatDoesNotFitIsRefusedBeforehand(t *testing.T) {
	_, g, e := single(t, enginetest.Options{DriveSize: 24 << 20})
	refused := func(parity int, why string) {
		t.Helper()
		if _, err := e.Repair.StartRespread(t.Context(), parity); err == nil || !strings.Contains(err.Error(), why) || e.Pool.Parity() != 2 {
			t.Fatalf("parity %d: %v", parity, err)
		}
	}
	refused(6, "needs 7 drives")
	refused(9, "from 0 to 8")
	g.fillUp(e)
	refused(3, "would have to fit")
	e.Pool.Fault(1, os.ErrInvalid)
	refused(1, "while every drive is online")
}

func TestAFullPoolCanLowerItsParityAndUseNewDrives(t *testing.T) {
	_, g, e := single(t, enginetest.Options{Drives: pooltest.Drives(5), Parity: 2, DriveSize: 32 << 20})
	first := g.put(e, chunks.Placement{})
	g.fillUp(e)
	g.respread(e, 1)
	g.wantShape(e, first, "4+1")
	g.fillUp(e)
	_, err := e.Pool.Add(pool.NewDrive{Path: "d6"}, pool.Intake{ImageSize: 32 << 20})
	must(t, err)
	if report := g.respread(e, 1); report.Left > 0 {
		t.Fatalf("%+v", report)
	}
	g.wantShape(e, first, "5+1")
	g.put(e, chunks.Placement{})
}

func TestAMachineRegainsItsWidthOnDemandAndPassesOverALostChunk(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	e.Pool.Fault(1, os.ErrInvalid)
	doomed, narrow := g.put(e, chunks.Placement{}), g.put(e, chunks.Placement{})
	if report := g.respread(e, 2); report.Chunks != 0 || report.Left != 2 {
		t.Fatalf("without the drive: %+v", report)
	}
	_, err := e.Repair.Rejoin("d1")
	must(t, errors.Join(err, e.Repair.WaitIdle(t.Context())))
	g.wantShape(e, narrow, "3+2")
	for _, shard := range g.stripeOf(e, doomed).Shards {
		p.Machine.Drive(e.Pool.Drive(shard.Drive).Path()).Corrupt(shard.Extents[0].Offset, 4096)
	}
	delete(g.sizes, doomed)
	if report := g.respread(e, 2); report.Chunks != 1 || report.Lost != 1 {
		t.Fatalf("%+v", report)
	}
	g.wantShape(e, narrow, "4+2")
}

func (g *grid) awaitShape(e *engine.Engine, id chunks.ID, data int) {
	g.t.Helper()
	eventually(g.t, fmt.Sprint("a chunk has ", data, " data shards"), func() bool { return g.stripeOf(e, id).Data == data })
}

func TestWhatWasWrittenWithoutANodeIsWidenedWhenItReturns(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	old := g.put(e, chunks.Placement{})
	before := g.stripeOf(e, old)
	g.lose(e, g.Nodes[2])
	narrow := g.put(e, chunks.Placement{})
	g.archive(e)
	g.wantShape(e, narrow, "2+2")
	if _, err := tryRespread(t, e, 2); err == nil || !strings.Contains(err.Error(), "without n3") {
		t.Fatalf("a respread while a node is away: %v", err)
	}
	e = g.takeOver()
	g.welcome(e, g.Nodes[2])
	g.awaitShape(e, narrow, 4)
	if e.Journal.Stripes()[0].Data != 4 || g.stripeOf(e, old).Without(before) != 0 {
		t.Fatal("the journal is still narrow, or a chunk that was right has moved")
	}
	g.readWithoutEachNode()
}

func TestAGridChangesItsParity(t *testing.T) {
	g, e := newGrid(t, nodes(2, 2, 2))
	g.fill(e, 4)
	id := g.put(e, chunks.Placement{})
	g.archive(e)
	if _, err := e.Repair.StartRespread(t.Context(), 4); err == nil || !strings.Contains(err.Error(), "without one of its nodes") {
		t.Fatal(err)
	}
	g.respread(e, 3)
	g.wantShape(e, id, "3+3")
	if s := e.Status(); s.Margin != (pool.Margin{Drives: 3, Domain: true, WritesWithoutDomain: true}) {
		t.Fatalf("%+v", s)
	}
	g.respread(e, 1)
	g.wantShape(e, id, "2+1")
	g.readWithoutEachNode()
}

func (g *grid) join(e *engine.Engine, drives []pool.NewDrive, size int64) {
	g.t.Helper()
	g.welcome(e, g.Join(g.t, drives, size))
}

func TestAConvertedPoolBecomesSafeOnceTwoNodesHaveJoined(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	g.fill(e, 8)
	g.put(e, chunks.Placement{Data: 1}) // a single copy
	g.put(e, chunks.Placement{Data: 1, Parity: 3})
	g.archive(e)
	must(t, e.Close())
	e = g.convert(p)
	e.Repair.Pause()
	g.join(e, pooltest.Drives(3), 1<<30)
	g.join(e, pooltest.Drives(3), 1<<30)
	if s := e.Status(); s.Margin.Domain || s.Health != pool.Degraded || s.Unsafe == 0 {
		t.Fatalf("before the respread: %+v", s)
	}
	g.lose(e, g.Nodes[1])
	g.put(e, chunks.Placement{})
	g.welcome(e, g.Nodes[1])
	e.Repair.Resume()
	eventually(t, "the grid can lose a node", func() bool { s := e.Status(); return s.Health == pool.OK && s.Margin.Domain && s.Unsafe == 0 })
	g.readWithoutEachNode()
}

func TestAClassThatOnlyTheFirstNodeHasTakesWritesAndCountsAsUnsafe(t *testing.T) {
	cold := []pool.NewDrive{{Path: "c1", Class: "cold"}, {Path: "c2", Class: "cold"}, {Path: "c3", Class: "cold"}}
	p, g, e := single(t, enginetest.Options{Drives: slices.Concat(pooltest.Drives(4), cold), Parity: 2})
	g.fill(e, 4)
	must(t, e.Close())
	e = g.convert(p)
	g.join(e, pooltest.Drives(2), 1<<30)
	g.join(e, pooltest.Drives(2), 1<<30)
	st := g.stripeOf(e, g.put(e, chunks.Placement{Class: "cold"}))
	g.respread(e, 2)
	if s := e.Status(); s.Margin.Domain || s.Unsafe != st.Bytes(st.All()) {
		t.Fatalf("%+v", s)
	}
	g.join(e, cold[:2], 1<<30)
	eventually(t, "the grid can lose a node", func() bool { return e.Status().Margin.Domain })
	g.readWithoutEachNode()
}

func TestARespreadThatNobodyAskedForLeavesRoomToClients(t *testing.T) {
	p, g, e := single(t, enginetest.Options{DriveSize: 48 << 20})
	g.fillUp(e)
	must(t, e.Close())
	e = g.convert(p)
	for id := range g.sizes { // so that the first node is not what is full
		if len(g.sizes) > 200 {
			must(t, e.Store.Update(func(tx *store.Tx) error { return e.Chunks.Ref(tx, id, -1) }))
			delete(g.sizes, id)
		}
	}
	g.join(e, pooltest.Drives(2), 48<<20)
	eventually(t, "the respread is held up", func() bool {
		return slices.ContainsFunc(e.Repair.Jobs(), func(j repair.Job) bool { return j.Kind == repair.Respread && errors.Is(j.Err, fault.Full) })
	})
	g.put(e, chunks.Placement{})
	g.join(e, pooltest.Drives(2), 48<<20)
	eventually(t, "the grid can lose a node", func() bool { return e.Status().Margin.Domain })
	must(t, g.readAll(e))
}

func TestAPoolThatWasConvertedWhenItWasFullBecomesSafe(t *testing.T) {
	p, g, e := single(t, enginetest.Options{Drives: pooltest.Drives(8), Parity: 2, DriveSize: 24 << 20})
	g.fillUp(e)
	must(t, e.Close())
	e = g.convert(p)
	g.join(e, pooltest.Drives(2), 96<<20)
	g.join(e, pooltest.Drives(2), 96<<20)
	eventually(t, "the grid can lose a node", func() bool { return e.Status().Margin.Domain })
	g.settle(e)
	for id := range g.sizes {
		g.wantShape(e, id, "4+2")
	}
	g.readWithoutEachNode()
}

func TestWhatOneSiteOfTwoTookAloneIsUnsafeUntilItIsRespread(t *testing.T) {
	g, e := newGrid(t, enginetest.GridOptions{Drives: []int{2, 2, 2, 2}, Sites: []string{"east", "east", "west", "west"}})
	g.lose(e, g.Nodes[2])
	g.lose(e, g.Nodes[3])
	g.fill(e, 4)
	g.archive(e)
	e = g.takeOver()
	e.Repair.Pause()
	g.welcome(e, g.Nodes[2])
	g.welcome(e, g.Nodes[3])
	if s := e.Status(); s.Margin.Domain || s.Health == pool.OK {
		t.Fatalf("before the respread: %+v", s)
	}
	e.Repair.Resume()
	eventually(t, "the grid can lose a site", func() bool { return e.Status().Margin.Domain })
	g.wantSpread(e)
	must(t, g.readAll(e))
}
