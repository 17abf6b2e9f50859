// Package simulation runs the mounts of several machines against a real host and core, and checks
// that programs only pause when the head or the network fails, and that every loss is loud.
//
// Each machine has the real client under a model of a kernel's caches, and runs five programs. An owner does all that
// a file system allows in a tree of its own. An author rewrites a file, which readers on the other machines and an S3
// client read. A locker counts under locks, and an appender adds to a file that all share. The head has
// a local mount with the same programs. Together these are a [Fleet], which the grid's simulation uses too.
//
// Time is real, with short leases, so a busy machine adds evictions of its own. No check depends on there being
// none: a program's expectations hold for an era, which ends when its client reports an eviction.
//
// The seed fixes the programs' choices and the faults. It doesn't fix how goroutines
// interleave, so a failure may need several replays.
package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
	"github.com/basaltstore/basalt/grid/mount/client"
	"github.com/basaltstore/basalt/grid/mount/host"
	"github.com/basaltstore/basalt/grid/nettest"
)

const (
	mib         = 1 << 20
	driveBytes  = 24 * mib
	memoryBytes = 64 * mib

	lease = 400 * time.Millisecond
	// glance is the time between two looks at anything that is waited for.
	glance = 5 * time.Millisecond
	// patience is how long any one step may take before the run counts as stuck.
	patience = time.Minute

	headName = "head"
)

var errStuck = errors.New("the run is stuck")

// defects are those that a test plants.
type defects struct {
	host   host.Defects
	client client.Defects
}

// world is one run. Its faults come from one goroutine, which alone uses random.
type world struct {
	// ctx ends at the first failure, which is its cause.
	ctx    context.Context
	cancel context.CancelCauseFunc
	failed sync.Once

	seed    uint64
	random  *rand.Rand
	dir     string
	trace   *trace
	defects defects
	grace   time.Duration

	drives  *sim.Machine
	network *nettest.Network
	fleet   *Fleet
	clients []*machine
	local   *machine // nil if the head has no mount of its own
	head    atomic.Pointer[head]
	// fuse counts down the reads and writes of the head's connections. At zero one of them is reset.
	fuse atomic.Int64
}

// Run simulates one seed in an empty directory, and returns how often each kind of
// thing has happened. Its error ends with the last steps that were taken.
func Run(ctx context.Context, seed uint64, dir string) (map[string]int, error) {
	w := newWorld(ctx, seed, dir, defects{})
	err := w.run(func() {
		w.startPrograms()
		for _, fault := range mishapsOf(seed) {
			w.suffer(fault)
		}
		w.conclude()
	})
	return w.trace.counted(), err
}

func newWorld(ctx context.Context, seed uint64, dir string, planted defects) *world {
	w := &world{
		seed: seed, random: rand.New(rand.NewPCG(seed, 1<<32)), dir: dir, trace: &trace{counts: map[string]int{}}, defects: planted,
		grace: 4 * lease, drives: sim.New(seed), network: nettest.New(),
	}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.fleet = NewFleet(Surroundings{
		Context: w.ctx, Fail: w.fail, S3: w.s3, Note: w.trace.note, Count: w.trace.count, Log: w.trace.logger, Seed: seed, Defects: planted.client,
		Dial: func(ctx context.Context, machine string) (net.Conn, error) {
			return w.network.Dial(ctx, machine, headName)
		},
	}, []string{"c1", "c2", "c3"}[:2+seed%2]...)
	w.clients = w.fleet.machines
	return w
}

// fail ends the run, unless the error is nil.
func (w *world) fail(err error) {
	if err != nil {
		w.failed.Do(func() { w.cancel(fmt.Errorf("%w\n%s", err, w.trace)) })
	}
}

// run makes the pool, starts a head, and follows a scenario. After a failure its steps do nothing more.
func (w *world) run(scenario func()) error {
	if w.fail(w.format()); w.ctx.Err() == nil {
		w.startHead()
		scenario()
	}
	err := context.Cause(w.ctx)
	w.cancel(nil)
	w.drives.CutPower()
	w.stopHead()
	w.finish("the programs have ended", w.fleet.Stop)
	if err != nil {
		return fmt.Errorf("seed %d: %w", w.seed, err)
	}
	return nil
}

func (w *world) keyFile() string { return filepath.Join(w.dir, "master.key") }

func (w *world) format() error {
	if _, err := keyring.Create(w.keyFile()); err != nil {
		return err
	}
	err := appliance.Format(w.ctx, appliance.DriveAccess{Queue: w.drives}, pool.FormatOptions{
		Intake: pool.Intake{ImageSize: driveBytes}, Drives: pooltest.Drives(3), Parity: 1, RingSize: mib,
	})
	latency := pick(w.random, 0, time.Millisecond, 3*time.Millisecond)
	w.eachDrive(func(d *sim.Drive) {
		d.SetDelay(func(op device.Op) time.Duration {
			if op == device.Flush || op == device.WriteDurable {
				return latency
			}
			return 0
		})
	})
	return err
}

func (w *world) eachDrive(do func(*sim.Drive)) {
	for _, path := range w.drives.Paths() {
		do(w.drives.Drive(path))
	}
}

func (w *world) startPrograms() {
	w.local = w.fleet.addMachine(headName)
	w.local.local = true
	w.fleet.Start()
	w.mountLocally()
	w.awaitProgress()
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
func (w *world) await(what string, try func() error) {
	for began := time.Now(); w.ctx.Err() == nil; pause.For(w.ctx, glance) {
		err := try()
		if err == nil {
			return
		} else if time.Since(began) > patience {
			w.fail(fmt.Errorf("%w: it never came true that %s: %w\n%s", errStuck, what, err, stacks()))
		}
	}
}

func (w *world) awaitProgress() { w.await("the programs go on", w.fleet.Progress(3)) }

// linger lets the programs work for a random time up to limit.
func (w *world) linger(limit time.Duration) {
	pause.For(w.ctx, time.Duration(w.random.Int64N(int64(limit))))
}
