package gate

import (
	"bytes"
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/grid/nettest"
)

const (
	block      = device.BlockSize
	driveBytes = 64 << 20
)

// testClock follows the time of a synctest bubble, and can jump as after a suspension.
type testClock struct {
	origin  time.Time
	skipped atomic.Int64
}

func (c *testClock) Boot() time.Duration {
	return time.Since(c.origin) + time.Duration(c.skipped.Load())
}
func (c *testClock) Wall() time.Time { return time.Now() }

// grid is the nodes a, b and c, each with the simulated drives /d1 and /d2. Its time is simulated too.
type grid struct {
	*testing.T
	network *nettest.Network
	nodes   map[string]*testNode
	serving sync.WaitGroup
}

type testNode struct {
	machine *sim.Machine
	options Options
	gate    *Gate
}

func inGrid(t *testing.T, test func(g *grid), configure ...func(*Options)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		g := &grid{T: t, network: nettest.New(), nodes: make(map[string]*testNode)}
		t.Cleanup(func() {
			for name, n := range g.nodes {
				g.network.PowerOff(name)
				n.machine.Crash()
				_ = n.gate.Close()
			}
			g.serving.Wait()
			time.Sleep(time.Minute) // for the timers that are left
		})
		for _, name := range []string{"a", "b", "c"} {
			machine := sim.New(uint64(name[0]))
			g.must(errors.Join(machine.Create("/d1", driveBytes), machine.Create("/d2", driveBytes)))
			n := &testNode{machine: machine, options: Options{
				Node: name, Queue: machine, Paths: machine.Paths, Terms: new(MemoryTerms), Clock: &testClock{origin: time.Now()},
			}}
			for _, change := range configure {
				change(&n.options)
			}
			g.nodes[name] = n
			g.boot(name)
		}
		time.Sleep(time.Minute) // so that no gate has just started
		test(g)
	})
}

// onBothPaths runs a test for a drive of the head's own node a, and for one of node b.
func onBothPaths(t *testing.T, test func(g *grid, node string), configure ...func(*Options)) {
	t.Helper()
	for path, node := range map[string]string{"local": "a", "remote": "b"} {
		t.Run(path, func(t *testing.T) { inGrid(t, func(g *grid) { test(g, node) }, configure...) })
	}
}

func (g *grid) must(err error) {
	g.Helper()
	if err != nil {
		g.Fatal(err)
	}
}

func (g *grid) fails(err, want error) {
	g.Helper()
	if !errors.Is(err, want) {
		g.Fatalf("got %v, want %v", err, want)
	}
}

func (g *grid) boot(name string) {
	gate, err := New(g.nodes[name].options)
	g.must(err)
	g.nodes[name].gate = gate
	listener, err := g.network.Listen(name)
	g.must(err)
	g.serving.Go(func() { serveAll(gate, listener) })
}

func serveAll(gate *Gate, listener net.Listener) {
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	defer serving.Wait()
	defer cancel()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		serving.Go(func() { _ = gate.Serve(ctx, conn) })
	}
}

func (g *grid) powerCycle(name string) {
	g.network.PowerOff(name)
	g.nodes[name].machine.Crash()
	g.must(g.nodes[name].gate.Close())
	g.network.PowerOn(name)
	g.boot(name)
}

func (g *grid) dialer(from string) Dialer {
	return func(ctx context.Context, node string) (net.Conn, error) { return g.network.Dial(ctx, from, node) }
}

// head returns the queue of a head on one node, connected to the given ones.
func (g *grid) head(on string, term uint64, nodes ...string) *Queue {
	g.Helper()
	return g.connect(QueueOptions{Term: term, Local: g.nodes[on].gate, Dial: g.dialer(on)}, nodes...)
}

func (g *grid) connect(options QueueOptions, nodes ...string) *Queue {
	g.Helper()
	options.Clock = &testClock{origin: time.Now().Add(-time.Hour)}
	q := NewQueue(options)
	g.Cleanup(func() { _ = q.Close() })
	for _, node := range nodes {
		g.must(q.Connect(g.Context(), node))
	}
	return q
}

func (g *grid) open(q *Queue, name string) device.Device {
	g.Helper()
	dev, err := q.Open(name)
	g.must(err)
	return dev
}

func (g *grid) drive(name string) *sim.Drive {
	node, path := device.SplitNode(name)
	return g.nodes[node].machine.Drive(path)
}

// holds reports whether the first block of a drive is filled with b.
func (g *grid) holds(name string, b byte) bool {
	p := make([]byte, block)
	g.drive(name).Peek(p, 0)
	return bytes.Equal(p, filled(b, block))
}

func filled(b byte, n int) []byte {
	p := buffer.Aligned(n)
	for i := range p {
		p[i] = b
	}
	return p
}

// write returns a call that fills the first block with b, and read one that reads it.
func write(dev device.Device, b byte) []device.Request {
	return []device.Request{{Device: dev, Op: device.Write, Data: filled(b, block)}}
}

func read(dev device.Device) []device.Request {
	return []device.Request{{Device: dev, Op: device.Read, Data: buffer.Aligned(block)}}
}

func flush(dev device.Device) []device.Request {
	return []device.Request{{Device: dev, Op: device.Flush}}
}

// started starts a call, and returns when it has got as far as it can without time passing.
func started(q *Queue, requests []device.Request) device.Pending {
	defer synctest.Wait()
	return q.Start(requests)
}
