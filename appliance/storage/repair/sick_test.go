package repair_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/chunks/chunkstest"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// newPatientFixture has a queue that never gives up by itself, so only the pool can end a wait.
func newPatientFixture(t *testing.T) *fixture {
	t.Parallel()
	f := newFixture(t)
	f.machine.SetTimeout(time.Hour)
	return f
}

func (f *fixture) holds(path string, c chunkstest.Chunk) bool {
	return f.Stripe(c).On(func(id pool.DriveID) bool { return id == f.drive(path).ID() }) != 0
}

func TestReadsWritesAndTheJournalLeaveASlowDrive(t *testing.T) {
	f := newPatientFixture(t)
	slow, control := f.drive("d1"), f.machine.Drive("d1")
	large := f.Put(slices.Repeat([]int{300000}, 6)...)
	control.SetDelay(func(device.Op) time.Duration { return 200 * time.Millisecond })
	f.Eventually("the drive is slow and the journal has left it", func() bool {
		f.written = append(f.written, f.Put(130000)...)
		return slow.Slow() != nil && !f.Journal.Uses(slow.ID())
	})

	// Probes move one block, and healing reads only what was written while the drive turned slow.
	var asked atomic.Int64
	control.Intercept(func(r device.Request) error {
		if len(r.Data) > 64<<10 {
			asked.Add(1)
		}
		return nil
	})
	fresh := f.Put(mib, 100)
	f.MustRead(large...)
	if s := f.Stripe(fresh[0]); asked.Load() != 0 || s.Parity() != 2 || f.holds("d1", fresh[0]) || f.holds("d1", fresh[1]) {
		t.Errorf("the slow drive had %d requests, and a new stripe is %v", asked.Load(), s)
	}

	// It still stands in for parity, and what was acknowledged needs no particular drives.
	f.kill("d2", "d3")
	f.MustRead(large[0])
	control.SetDelay(nil)
	f.Restart()
	f.MustRead(slices.Concat(f.written, large, fresh)...)
}

func TestAHungDriveIsGoneRoundAndComesBackByItself(t *testing.T) {
	f := newPatientFixture(t)
	f.machine.Drive("d1").Stall()
	f.MustRead(f.written...)
	for _, c := range f.written[:50] { // their space is free when the late writes land
		f.Must(f.Ref(c, -1))
	}
	f.written = append(f.written[50:], f.Put(mib, 100)...)
	if state := f.drive("d1").State(); state != pool.Faulted {
		t.Fatalf("the drive is %s", state)
	}
	f.machine.Drive("d1").Resume()
	f.Eventually("the drive is back and verified", func() bool { return f.Pool.Health() == pool.OK })
	f.written = append(f.written, f.Put(mib, 130000)...)
	f.kill("d2", "d3")
	f.Restart()
	f.MustRead(f.written...)
}

func TestAScrubMovesTheShardOverWhichADriveHangs(t *testing.T) {
	f := newPatientFixture(t)
	bad := f.Put(mib)[0]
	control, offset := f.Shard(bad, 0)
	path := f.Pool.Drive(f.Stripe(bad).Shards[0].Drive).Path()
	var hangs atomic.Bool
	control.Intercept(func(r device.Request) error {
		if r.Op == device.Read && r.Offset == offset && len(r.Data) > device.BlockSize {
			hangs.Store(true)
			return device.ErrTimeout
		}
		return nil
	})
	report, err := f.Repair.Scrub(t.Context())
	if err != nil || report.Lost != 0 || !hangs.Load() || f.holds(path, bad) {
		t.Fatalf("the report is %+v, %v, and the chunk lies in %v", report, err, f.Stripe(bad))
	}
	f.MustRead(bad)
}
