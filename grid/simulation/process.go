package simulation

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/node"
)

// maxDrift is how much faster or slower than real time a node's boot clock may run.
const maxDrift = 0.04

// process is one run of a node's daemon, with its own ways to the clock, the network, the drives and etcd.
type process struct {
	machine *machine
	node    *node.Node
	etcd    *kvtest.View
	log     *slog.Logger

	// ctx ends when it is told to stop, and alive when it is killed or loses its power.
	ctx, alive context.Context
	stop, die  context.CancelFunc
	exited     chan struct{}

	began      time.Time
	uptime     time.Duration // of the machine, when it began
	clockSpeed float64

	// fuse counts down the calls on the drives. At zero the process pauses, and tells world.tripped.
	fuse atomic.Int64

	mu      sync.Mutex
	resumed sync.Cond
	paused  bool
}

func newProcess(m *machine) *process {
	w := m.world
	p := &process{
		machine: m, etcd: w.etcd.View(), exited: make(chan struct{}),
		began: time.Now(), uptime: time.Duration(w.random.Int64N(int64(time.Hour))), clockSpeed: 1 + maxDrift*(2*w.random.Float64()-1),
	}
	p.resumed.L = &p.mu
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.alive, p.die = context.WithCancel(context.Background())
	p.log = w.trace.logger(p.alive, m.name)
	return p
}

func (p *process) setPaused(paused bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paused = paused
	p.resumed.Broadcast()
}

// trip pauses the process if the run is waiting for one to trip. The run can resume it only after that.
func (p *process) trip() {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.machine.world.tripped <- p:
		p.paused = true
	default:
	}
}

func (p *process) awaitResume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.paused {
		p.resumed.Wait()
	}
}

// Boot implements gate.Clock.
func (p *process) Boot() time.Duration {
	p.awaitResume()
	return p.uptime + time.Duration(float64(time.Since(p.began))*p.clockSpeed)
}

// Wall implements gate.Clock.
func (p *process) Wall() time.Time {
	p.awaitResume()
	return time.Now().Add(time.Duration(p.machine.clockAhead.Load()))
}

func (p *process) dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := p.machine.world.network.Dial(ctx, p.machine.name, address)
	if err == nil && p.alive.Err() != nil {
		_ = conn.Close() // nothing has been sent
		return nil, net.ErrClosed
	}
	return conn, err
}

// driveQueue is a process's way to its machine's drives.
type driveQueue struct {
	*sim.Machine
	process *process
}

func (q driveQueue) Do(requests []device.Request) error { return q.Start(requests).Wait() }

func (q driveQueue) Start(requests []device.Request) device.Pending {
	p := q.process
	if p.fuse.Add(-1) == 0 && p.alive.Err() == nil {
		p.trip()
	}
	p.awaitResume()
	return q.Machine.Start(requests)
}

func (q driveQueue) Open(path string) (device.Device, error) {
	if q.process.awaitResume(); q.process.alive.Err() != nil {
		return nil, sim.ErrPowerCut
	}
	return q.Machine.Open(path)
}
