// Package enginetest gives tests a real engine on simulated drives.
package enginetest

import (
	"cmp"
	"context"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

// ringSize is the smallest ring that takes the store's largest record.
const ringSize = 5 << 20

// Options describe a pool. The zero value is six drives of 1 GiB, "d1" to "d6", with parity 2.
type Options struct {
	Drives    []pool.NewDrive
	Parity    int // counts only if Drives is set
	DriveSize int64
	Seed      uint64
}

// Pool is a formatted pool that a test can open, damage and open again.
type Pool struct {
	Machine *sim.Machine
	// Config opens the pool. Open replaces its Paths with all of the machine's drives.
	Config engine.Config
}

// New returns an engine on the default pool. See [Pool.Open].
func New(t testing.TB) *engine.Engine {
	t.Helper()
	return Format(t, Options{}).Open(t)
}

// Format makes a pool on a new machine, with a state directory that lasts as long as the test.
func Format(t testing.TB, options Options) *Pool {
	t.Helper()
	if options.Drives == nil {
		options.Drives, options.Parity = pooltest.Drives(6), 2
	}
	machine := sim.New(options.Seed)
	drives := engine.Drives{Queue: machine}
	_, err := engine.Format(t.Context(), drives, pool.FormatOptions{
		Intake: pool.Intake{ImageSize: cmp.Or(options.DriveSize, 1<<30)},
		Drives: options.Drives, Parity: options.Parity, RingSize: ringSize,
	})
	if err != nil {
		t.Fatal(err)
	}
	return &Pool{machine, engine.Config{Drives: drives, Paths: machine.Paths(), StateDir: t.TempDir(), Memory: 128 << 20, RebuildAfter: time.Hour}}
}

// Open opens the pool. When the test ends the engine is checked and closed,
// unless the test has closed it or left it unable to write.
func (p *Pool) Open(t testing.TB) *engine.Engine {
	t.Helper()
	p.Config.Paths = p.Machine.Paths()
	e, err := engine.Open(t.Context(), p.Config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if e.Journal.Writable() != nil {
			_ = e.Close() // it reports what the test did to it
			return
		}
		if err := cmp.Or(e.Check(context.Background()), e.Close()); err != nil {
			t.Errorf("check and close the engine: %v", err)
		}
	})
	return e
}

// Crash cuts the power under an engine and restarts the machine. The index stays as it was left.
func (p *Pool) Crash(e *engine.Engine) {
	p.Machine.CutPower()
	_ = e.Close() // it can write nothing more, and says so
	p.Machine.Crash()
}
