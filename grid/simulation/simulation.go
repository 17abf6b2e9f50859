// Package simulation runs a whole grid in one process, and checks that it loses nothing and never gives an old answer.
//
// Each node is the real one, and opens the real core when it is the head. Its drives, its clock, its network and
// etcd are simulated. Time is real, with short timeouts, so a busy machine adds failovers of its own. No check
// depends on there being none.
//
// Clients on every node ask that node's core whenever it has one, also after it has been deposed. Meanwhile faults
// follow one another, and the grid must make progress after each. In the end it is healed and checked, and everything
// is read without each node in turn. All the replies together must be linearizable.
//
// The seed fixes the grid, the clients' choices and the faults. It doesn't fix how goroutines
// interleave, so a failure may need several replays.
package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	mounts "github.com/basaltstore/basalt/grid/mount/simulation"
	"github.com/basaltstore/basalt/grid/nettest"
	"github.com/basaltstore/basalt/grid/node"
)

const (
	mib         = 1 << 20
	parity      = 2
	driveBytes  = 256 * mib
	ringBytes   = mib
	memoryBytes = 64 * mib

	// lease and silence are a fifth of a real grid's.
	lease   = 600 * time.Millisecond
	silence = lease / 2
	// certificateLife is so short that every run renews them, and that a wrong clock finds them expired.
	certificateLife = 15 * time.Second
	// glance is the time between two looks at anything that is waited for.
	glance = 10 * time.Millisecond
	// patience is how long any one step may take before the grid counts as stuck.
	patience = 2 * time.Minute
	// seedsPerSet is how many seeds it takes to have every kind of fault.
	seedsPerSet = 3
)

// The ways in which a grid fails a run.
var (
	errNotLinearizable = errors.New("no order of the requests explains their replies")
	errWrongReply      = errors.New("a request failed, and not as unavailable")
	errTakeover        = errors.New("the pool doesn't open")
	errDamage          = errors.New("the pool is damaged")
	errStuck           = errors.New("the grid is stuck")
)

// shape is the size of a grid.
type shape struct{ nodes, drivesPerNode int }

func shapeOf(seed uint64) shape {
	shapes := []shape{{3, 2}, {3, 4}, {4, 2}, {3, 2}, {3, 4}, {5, 2}, {4, 3}}
	return shapes[seed%uint64(len(shapes))]
}

// world is one run. Its faults come from one goroutine, which alone uses random.
type world struct {
	// ctx ends at the first failure, which is its cause.
	ctx  context.Context
	fail context.CancelCauseFunc

	random *rand.Rand
	dir    string
	trace  *trace
	shape  shape
	// sites has the site of each node, or is nil.
	sites []string
	// converted says that the first node begins alone, with a single machine's pool.
	converted bool
	defects   node.Defects
	settings  appliance.Settings

	network  *nettest.Network
	etcd     *kvtest.Cluster
	machines []*machine
	views    []*kvtest.View // of all processes that there have been, since their requests may outlive them

	mounts *mounts.Fleet // nil unless a test has added them

	history *history
	bodies  *bodies
	uploads chan upload // those that wait for some client to complete them
	// failedTakeovers counts those in a row that had every running node to work with.
	failedTakeovers atomic.Int64
	// driveHarmed says that a drive has stalled or died, so that the grid may be unable to lose a node as well.
	driveHarmed atomic.Bool
	mendDrive   func() // nil unless a drive is dead
	tripped     chan *process
	latency     time.Duration // the longest that a drive takes over a write

	stopClients func()
}

// Run simulates one seed in an empty directory, and counts what happened in
// events. Its error ends with the last steps that were taken.
func Run(ctx context.Context, seed uint64, dir string, events *Events) error {
	return newWorld(ctx, seed, dir, events).run(seed, func(w *world) {
		for _, fault := range mishapsOf(seed) {
			w.suffer(fault)
		}
		w.conclude()
	})
}

func newWorld(ctx context.Context, seed uint64, dir string, events *Events) *world {
	random := rand.New(rand.NewPCG(seed, 1))
	w := &world{
		random: random, dir: dir, trace: newTrace(events), shape: shapeOf(seed), network: nettest.New(), etcd: kvtest.New(),
		history: new(history), bodies: newBodies(random), uploads: make(chan upload, 4), stopClients: func() {},
		tripped: make(chan *process), latency: pick(random, 0, time.Millisecond, 3*time.Millisecond),
		settings: appliance.Settings{
			Identities:  identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "simulation"}}},
			Compression: pick(random, frame.Off, frame.Fast), AlwaysEncrypt: random.IntN(4) == 0, RebuildAfter: pick(random, lease, time.Hour),
		},
	}
	w.ctx, w.fail = context.WithCancelCause(ctx)
	return w
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// run makes the grid, starts the clients, and follows a scenario. After a failure its steps do nothing more.
func (w *world) run(seed uint64, scenario func(*world)) error {
	w.trace.note("grid", "%d nodes of %d drives, latency %v, rebuild after %v", w.shape.nodes, w.shape.drivesPerNode, w.latency, w.settings.RebuildAfter)
	if w.found(); w.ctx.Err() == nil {
		w.startClients()
		w.awaitProgress()
		scenario(w)
	}
	story := w.trace.String()
	w.shutDown()
	err := context.Cause(w.ctx)
	w.fail(nil)
	if err != nil {
		return fmt.Errorf("seed %d: %w\n%s", seed, err, story)
	}
	return nil
}

func (w *world) shutDown() {
	for _, m := range w.machines {
		m.cutPower()
	}
	w.finish("the nodes have ended", func() {
		w.stopClients()
		for _, m := range w.machines {
			m.awaitExit()
		}
	})
}

// check fails the run if there is an error.
func (w *world) check(doing string, err error) {
	if err != nil {
		w.fail(fmt.Errorf("%s: %w", doing, err))
	}
}

// finish does work that can't be cancelled, and fails the run if that hangs.
func (w *world) finish(what string, work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(patience):
		w.fail(fmt.Errorf("%w: it never came true that %s\n%s", errStuck, what, stacks()))
	}
}

// await tries until it succeeds, and fails the run with the last error if that takes too long.
func (w *world) await(what string, try func(context.Context) error) {
	ctx, cancel := context.WithTimeout(w.ctx, patience)
	defer cancel()
	var last error
	for ; ctx.Err() == nil; pause.For(ctx, glance) {
		err := try(ctx)
		if err == nil {
			return
		} else if last == nil || ctx.Err() == nil {
			last = err
		}
	}
	if w.ctx.Err() == nil {
		w.fail(fmt.Errorf("%w: it never came true that %s: %w\n%s", errStuck, what, last, stacks()))
	}
}

// awaitProgress waits until a write that has yet to begin is acknowledged.
func (w *world) awaitProgress() {
	since := w.history.now()
	w.await("a write is acknowledged", func(context.Context) error {
		if w.history.lastWrite().call < since {
			return errors.New("none has been")
		}
		return nil
	})
}

// linger lets the clients work for a random time up to limit.
func (w *world) linger(limit time.Duration) {
	pause.For(w.ctx, time.Duration(w.random.Int64N(int64(limit))))
}

func (w *world) startClients() {
	ctx, cancel := context.WithCancel(w.ctx)
	var running sync.WaitGroup
	for _, m := range w.machines {
		for range clientsPerNode {
			c := &client{world: w, machine: m, random: rand.New(rand.NewPCG(w.random.Uint64(), 0))}
			running.Go(func() { c.run(ctx) })
		}
	}
	w.stopClients = func() {
		cancel()
		running.Wait()
	}
}
