// Package pooltest gives tests a pool on simulated drives.
package pooltest

import (
	"fmt"
	"testing"

	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
)

// RingSize is the room for the journal on each drive, small so that it is soon full.
const RingSize = 1 << 20

// Drives names count drives "d1", "d2" and so on.
func Drives(count int) []pool.NewDrive {
	drives := make([]pool.NewDrive, count)
	for i := range drives {
		drives[i].Path = fmt.Sprintf("d%d", i+1)
	}
	return drives
}

// New formats and opens a pool of new drives on machine, named as by Drives.
func New(t testing.TB, machine *sim.Machine, drives, parity int, driveSize int64) *pool.Pool {
	t.Helper()
	options := pool.FormatOptions{Intake: pool.Intake{ImageSize: driveSize}, Drives: Drives(drives), Parity: parity, RingSize: RingSize}
	if err := pool.Format(machine, options); err != nil {
		t.Fatal(err)
	}
	return Open(t, machine)
}

// Open opens the pool on all of machine's drives. It is closed when the test ends, if not before.
func Open(t testing.TB, machine *sim.Machine) *pool.Pool {
	t.Helper()
	p, err := pool.Open(pool.Options{Queue: machine, Paths: machine.Paths()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := p.Close(); err != nil {
			t.Error(err)
		}
	})
	return p
}
