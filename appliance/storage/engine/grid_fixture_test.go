package engine_test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// large is a size at which a chunk is as wide as the drives allow.
const large = 384 << 10

// grid is a simulated grid, with the chunks that its heads have acknowledged.
type grid struct {
	*enginetest.Grid
	t     *testing.T
	sizes map[chunks.ID]int
}

// newGrid returns a grid that all nodes have joined, and its first head.
func newGrid(t *testing.T, options enginetest.GridOptions) (*grid, *engine.Engine) {
	t.Helper()
	g := &grid{enginetest.FormatGrid(t, options), t, map[chunks.ID]int{}}
	e := g.takeOver()
	for _, n := range g.Nodes {
		g.welcome(e, n)
	}
	g.settle(e)
	// A respread that found the pool busy has come to rest without a count, and until then status assumes the worst of sites.
	eventually(t, "the stripes have been counted", func() bool { return !e.Repair.Exposure().Domain || e.Pool.Crowded() != "" })
	return g, e
}

func nodes(drives ...int) enginetest.GridOptions { return enginetest.GridOptions{Drives: drives} }

func (g *grid) open(config engine.Config) (*engine.Engine, error) {
	e, err := engine.Open(g.t.Context(), config)
	if err == nil {
		g.t.Cleanup(func() { _ = e.Close() }) // a deposed head says that it is
	}
	return e, err
}

func (g *grid) takeOver() *engine.Engine {
	g.t.Helper()
	e, err := g.open(g.Elect(g.t))
	must(g.t, err)
	return e
}

func (g *grid) welcome(e *engine.Engine, n *enginetest.Node) {
	g.t.Helper()
	n.Reconnect()
	arrivals, err := e.Welcome(n.Paths...)
	must(g.t, err)
	if len(arrivals.Refused) > 0 {
		g.t.Fatal(arrivals.Refused)
	}
}

func (g *grid) lose(e *engine.Engine, n *enginetest.Node) {
	n.Disconnect()
	e.NodeDown(n.Name, device.ErrUnreachable)
}

// settle waits until the ring is where it belongs, and no repair is left to do.
func (g *grid) settle(e *engine.Engine) {
	g.t.Helper()
	must(g.t, e.Journal.Evacuate(g.t.Context()))
	must(g.t, e.Repair.WaitIdle(g.t.Context()))
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("it never came true that " + what)
		}
	}
}

func (g *grid) write(e *engine.Engine, size int, p chunks.Placement) (chunks.ID, error) {
	buf, err := e.Buffers.Get(g.t.Context(), buffer.RoundUp(size))
	if err != nil {
		return 0, err
	}
	defer buf.Release()
	copy(buf.Bytes(), value(size, size))
	pending, err := e.Chunks.Write(g.t.Context(), chunks.Data{Buffer: buf, Lengths: []uint32{uint32(size)}, Plain: size}, p)
	if err != nil {
		return 0, err
	}
	defer pending.Release()
	if err := e.Store.Update(func(tx *store.Tx) error { return pending.Commit(tx, 1) }); err != nil {
		return 0, err
	}
	g.sizes[pending.ID()] = size
	return pending.ID(), nil
}

// fill writes large and small chunks, no two alike.
func (g *grid) fill(e *engine.Engine, count int) {
	g.t.Helper()
	for i := range count {
		_, err := g.write(e, []int{large, large, 1000, 40_000}[i%4]+len(g.sizes), chunks.Placement{})
		must(g.t, err)
	}
}

func (g *grid) read(e *engine.Engine, id chunks.ID) error {
	c, err := e.Chunks.Open(g.t.Context(), id)
	if err != nil {
		return err
	}
	buf, err := e.Buffers.Get(g.t.Context(), c.Room(0, 1))
	if err != nil {
		return err
	}
	defer buf.Release()
	got, err := e.Chunks.Read(g.t.Context(), c, 0, 1, buf)
	if err == nil && !bytes.Equal(got, value(g.sizes[id], g.sizes[id])) {
		return fmt.Errorf("chunk %d is wrong", id)
	}
	return err
}

func (g *grid) readAll(e *engine.Engine) (err error) {
	for id := range g.sizes {
		err = errors.Join(err, g.read(e, id))
	}
	return err
}

func (g *grid) stripeOf(e *engine.Engine, id chunks.ID) stripe.Stripe {
	g.t.Helper()
	c, err := e.Chunks.Open(g.t.Context(), id)
	must(g.t, err)
	return c.Stripe()
}

func (g *grid) wantShape(e *engine.Engine, id chunks.ID, want string) {
	g.t.Helper()
	if s := g.stripeOf(e, id); fmt.Sprintf("%d+%d", s.Data, s.Parity()) != want {
		g.t.Fatalf("chunk %d is %d+%d, want %s", id, s.Data, s.Parity(), want)
	}
}

// wantSpread fails if a failure domain holds more of any stripe, the journal's included, than its parity.
func (g *grid) wantSpread(e *engine.Engine) {
	g.t.Helper()
	stripes := append([]stripe.Stripe(nil), e.Journal.Stripes()...)
	for id := range g.sizes {
		stripes = append(stripes, g.stripeOf(e, id))
	}
	for _, s := range stripes {
		held := map[pool.Domain]int{}
		for _, shard := range s.Shards {
			domain := e.Pool.Drive(shard.Drive).Domain()
			held[domain]++
			if held[domain] > s.Parity() {
				g.t.Fatalf("%s holds too much of %+v", domain, s)
			}
		}
	}
}

// readWithoutEachNode has new heads, which start with no index, read everything while one node after another is away.
func (g *grid) readWithoutEachNode() {
	g.t.Helper()
	for _, n := range g.Nodes {
		n.Disconnect()
		e := g.takeOver()
		must(g.t, g.readAll(e))
		g.welcome(e, n)
		g.settle(e)
		g.wantSpread(e)
		must(g.t, errors.Join(e.Check(g.t.Context()), e.Close()))
	}
}

func (g *grid) traffic() (read, written int64) {
	for _, n := range g.Nodes {
		read, written = read+n.Read.Load(), written+n.Written.Load()
	}
	return read, written
}
