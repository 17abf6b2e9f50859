// Package simulation runs the real core on simulated drives, and checks that it
// loses nothing.
//
// A run is a series of lives. In each, clients work through the object and the
// file services at once while an admin scrubs, snapshots, changes drives and has
// ILM move the versions, until the power is cut at a random request. In some runs
// there is encryption, a quota, a mirror or a cloud pool, and in some all four.
// Versions are locked in every run. Recovery and formatting are cut too. Up to
// parity drives are harmed at a time, and between lives the index is rolled back,
// spoilt or deleted. Each client keeps a model, and after each start must find its
// keys in one of the states that they have had since its last acknowledged write.
// In the end the pool is healed, loses parity more drives, is read, is emptied,
// and must then own no space.
//
// The seed fixes the pool, the clients' choices and the faults. It doesn't fix
// how goroutines interleave, so a failure may need several replays.
package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
)

const (
	mib = 1 << 20
	// stallTimeout is how long a request waits for a drive that hangs.
	stallTimeout = 20 * time.Millisecond
	// patience is how long a run may take before it counts as hung.
	patience = 3 * time.Minute
)

// world is one run: a machine, a state directory, and the clients that outlive the crashes.
type world struct {
	// converting says that the pool's labels may have been marked for a grid.
	converting bool

	random  *rand.Rand // for one goroutine at a time: the run's, or the admin's
	machine *sim.Machine
	queue   device.Queue // the core's way to the machine
	dir     string
	trace   *trace
	source  source

	parity    int
	driveSize int64
	// tight says that the pool is so small that it fills up.
	tight       bool
	compression frame.Compression
	encrypt     bool
	mirror      *mirror
	cloud       *cloudPool
	quota       quota
	defaultMode record.LockMode // of the locked bucket's retention

	began time.Time
	hour  atomic.Int64 // how far the core's clock is ahead

	clients []*client
	drives  int                  // how many paths have been handed out
	harmed  map[string]bool      // the drives that can't be trusted until the pool is healed
	images  map[string]sim.Image // earlier contents of drives
}

// Run simulates one seed in an empty directory, and counts what happened in
// events. Its error ends with the last steps that were taken.
func Run(ctx context.Context, seed uint64, dir string, events *Events) error {
	w := newWorld(seed, dir, events)
	defer w.equip(seed)()
	done := make(chan error, 1)
	go func() { done <- w.run(ctx) }()
	var err error
	select {
	case err = <-done:
	case <-time.After(patience):
		err = fmt.Errorf("the run hangs:\n%s", stacks())
	}
	if err != nil {
		return fmt.Errorf("seed %d: %w\n%s", seed, err, w.trace)
	}
	return nil
}

// equip gives a run its features. One seed in eight has them all, and a tight pool no server or quota.
func (w *world) equip(seed uint64) (release func()) {
	w.defaultMode = pick(w.random, record.Unlocked, record.Unlocked, record.Unlocked, record.Governance, record.Compliance)
	all := seed%8 == 5
	if w.encrypt = w.encrypt || all; w.tight {
		return func() {}
	}
	if all || w.random.IntN(4) == 0 {
		w.quota = quota{pick(w.random, "", "", plainBucket, lockedBucket), int64(len(w.clients)) * (20_000 + w.random.Int64N(300_000))}
	}
	if all || w.random.IntN(7) == 0 {
		w.mirror = newMirror()
	}
	if all || w.random.IntN(5) == 0 {
		w.cloud = newCloudPool()
	}
	w.trace.note("features", "encryption %t, mirror %t, cloud pool %t, quota %+v, default retention %q",
		w.encrypt, w.mirror != nil, w.cloud != nil, w.quota, w.defaultMode)
	return func() {
		if w.mirror != nil {
			w.mirror.Close()
		}
		if w.cloud != nil {
			w.cloud.Close()
		}
	}
}

func (w *world) hasAll() bool {
	return w.encrypt && w.mirror != nil && w.cloud != nil && w.quota.bytes > 0
}

func newWorld(seed uint64, dir string, events *Events) *world {
	random := rand.New(rand.NewPCG(seed, 1))
	w := &world{
		random: random, machine: sim.New(seed), dir: dir, trace: &trace{events: events}, source: newSource(random),
		parity: pick(random, 1, 2, 2, 2, 3), driveSize: 128 * mib, tight: random.IntN(16) == 0,
		compression: pick(random, frame.Off, frame.Fast), encrypt: random.IntN(4) == 0,
		harmed: map[string]bool{}, images: map[string]sim.Image{}, began: time.Now().Truncate(time.Second),
	}
	if w.tight {
		w.parity, w.driveSize = 2, 12*mib
	}
	w.queue = w.machine
	w.machine.SetTimeout(stallTimeout)
	for i := range 1 + random.IntN(4) {
		w.clients = append(w.clients, newClient(w, i, random.Uint64()))
	}
	return w
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (w *world) run(ctx context.Context) error {
	if err := w.format(ctx); err != nil {
		return fmt.Errorf("format: %w", err)
	}
	for life := range 1 + w.random.IntN(4) {
		w.trace.note("life", "%d", life)
		w.hour.Store(int64(life))
		if err := w.live(ctx); err != nil {
			return fmt.Errorf("life %d: %w", life, err)
		}
		if err := w.meddle(ctx); err != nil {
			return fmt.Errorf("after life %d: %w", life, err)
		}
	}
	if err := w.conclude(ctx); err != nil {
		return fmt.Errorf("in the end: %w", err)
	}
	return nil
}

func (w *world) newPath() string {
	w.drives++
	return fmt.Sprintf("d%02d", w.drives)
}

// format makes the pool. A format that was cut short has left a pool that works, or can be run again.
func (w *world) format(ctx context.Context) error {
	options := pool.FormatOptions{Intake: pool.Intake{ImageSize: w.driveSize}, Parity: w.parity, RingSize: mib}
	for range 2*w.parity + 1 + w.random.IntN(2) {
		options.Drives = append(options.Drives, pool.NewDrive{Path: w.newPath()})
	}
	w.trace.note("format", "%d drives of %d MiB, parity %d, %d clients", w.drives, w.driveSize/mib, w.parity, len(w.clients))
	if w.random.IntN(4) == 0 {
		w.machine.CutPowerAfter(w.random.IntN(30 * w.drives))
	}
	_, err := engine.Format(ctx, engine.Drives{Queue: w.machine}, options)
	cut := w.machine.PowerIsCut()
	if w.machine.Crash(); err == nil || !cut {
		return err
	}
	w.trace.note("cut in format", "%v", err)
	if n, err := w.open(ctx); err == nil {
		w.suspectDownDrives(n.Parts)
		return n.Close()
	}
	options.Force = true
	_, err = engine.Format(ctx, engine.Drives{Queue: w.machine}, options)
	return err
}

func (w *world) storage() appliance.Storage {
	paths := w.machine.Paths()
	w.random.Shuffle(len(paths), func(i, j int) { paths[i], paths[j] = paths[j], paths[i] })
	return appliance.Storage{
		Drives: engine.Drives{Queue: w.queue}, Paths: paths, StateDir: w.stateDir(), Memory: 64 * mib, Converting: w.converting,
		Progress: w.trace.rebuilding,
		Log:      slog.New(slog.NewTextHandler(w.trace, nil)),
	}
}

func (w *world) keyFile() string { return filepath.Join(w.dir, "master.key") }

func (w *world) stateDir() string { return filepath.Join(w.dir, "state") }

// live starts the core, compares it with the models, and works until the power is cut or the work is done.
func (w *world) live(ctx context.Context) error {
	if w.random.IntN(3) == 0 {
		if err := w.cutRecovery(ctx); err != nil {
			return err
		}
	}
	n, err := w.start(ctx)
	if err != nil {
		return err
	}
	if err = w.compare(ctx, n); err == nil && w.cloud != nil && w.random.IntN(3) > 0 {
		err = w.tier(ctx, n)
	}
	if err != nil {
		return errors.Join(err, n.stop())
	}
	if w.hasAll() && n.Pool.Health() != pool.OK {
		w.trace.events.add("degraded with every feature")
	}
	steps := 5 + w.random.IntN(40)
	w.machine.CutPowerAfter(w.random.IntN(steps * len(w.clients) * 5 * (w.parity + 1)))
	results := make([]error, len(w.clients)+1)
	var all sync.WaitGroup
	for i, c := range w.clients {
		all.Go(func() { results[i] = c.work(ctx, n, steps) })
	}
	results[len(w.clients)] = w.administer(ctx, n)
	all.Wait()
	return errors.Join(append(results, w.end(n))...)
}

// end stops the core in one of three ways: cleanly, as a kill does, or as a power cut does.
func (w *world) end(n *node) error {
	if w.machine.PowerIsCut() {
		w.trace.note("cut in service", "")
	} else if w.random.IntN(3) > 0 {
		w.trace.note("cut when idle", "")
		w.machine.CutPower()
	}
	if err := n.stop(); !w.machine.PowerIsCut() {
		w.trace.note("clean stop", "")
		for _, c := range w.clients {
			c.acknowledge()
		}
		w.machine.Crash()
		return err
	}
	w.restart()
	return nil
}

func (w *world) restart() {
	if w.random.IntN(4) == 0 {
		w.trace.note("kill", "the drives keep their caches")
		w.machine.KillProcess()
	} else {
		w.machine.Crash()
	}
}

// cutRecovery starts the core with the power about to fail.
func (w *world) cutRecovery(ctx context.Context) error {
	w.machine.CutPowerAfter(w.random.IntN(20 * w.drives))
	n, err := w.start(ctx)
	switch {
	case err == nil:
		w.machine.CutPower()
		_ = n.stop() // it has no drives left
	case w.machine.PowerIsCut():
		w.trace.note("cut in recovery", "%v", err)
	default:
		return err
	}
	w.restart()
	return nil
}

// compare has every client find its keys in a state that is allowed, and the counters agree.
func (w *world) compare(ctx context.Context, n *node) error {
	if err := n.Clouds.Purge(ctx); err != nil { // a copy that is wrongly doomed goes before it is read
		return err
	}
	for _, c := range w.clients {
		if err := c.reconcile(ctx, n); err != nil {
			return err
		}
	}
	return errors.Join(n.checkParity(), w.checkUsage(n))
}

// meddle does what may happen to a stopped appliance.
func (w *world) meddle(ctx context.Context) error {
	if err := w.meddleWithIndex(); err != nil {
		return err
	}
	for w.random.IntN(2) == 0 {
		w.harm()
	}
	if w.random.IntN(3) == 0 {
		return w.check(ctx)
	}
	return nil
}

// check is the offline check.
func (w *world) check(ctx context.Context) error {
	w.trace.note("check", "")
	found, err := appliance.Check(ctx, w.storage(), false)
	return errors.Join(err, found.Problems)
}
