package repair_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/chunks/chunkstest"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/repair"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

const (
	mib       = 1 << 20
	driveSize = 64 * mib
)

type fixture struct {
	*chunkstest.Bench
	t       *testing.T
	machine *sim.Machine
	written []chunkstest.Chunk
}

// newFixture returns a 4+2 pool with chunks of every width, enough for several batches.
func newFixture(t *testing.T) *fixture {
	b := chunkstest.New(t, enginetest.Options{DriveSize: driveSize})
	return &fixture{b, t, b.Setup.Machine, b.Put(slices.Repeat([]int{70000, 100, 20000, 40000, 130000}, 20)...)}
}

func intake() pool.Intake { return pool.Intake{ImageSize: driveSize} }

func (f *fixture) drive(path string) *pool.Drive {
	f.t.Helper()
	d, err := f.Pool.Find(path)
	f.Must(err)
	return d
}

func (f *fixture) kill(paths ...string) {
	for _, path := range paths {
		f.machine.Drive(path).Die()
		f.Pool.Fault(f.drive(path).ID(), errors.New("unplugged"))
	}
}

func (f *fixture) used(path string) int64 {
	for _, d := range f.Status().Drives {
		if d.Path() == path {
			return d.Used
		}
	}
	return 0
}

func (f *fixture) settle(health pool.Health, members int) {
	f.t.Helper()
	f.Must(f.Repair.WaitIdle(f.t.Context()))
	if jobs := f.Repair.Jobs(); f.Pool.Health() != health || len(f.Pool.Drives()) != members || len(jobs) > 0 {
		f.t.Fatalf("the pool is %s with %d drives and the jobs %+v", f.Pool.Health(), len(f.Pool.Drives()), jobs)
	}
	f.MustNotLeak()
}

// mustSurvive cuts the power and loses two drives and the index.
func (f *fixture) mustSurvive(first, second string) {
	f.t.Helper()
	f.Restart(func() {
		f.machine.Remove(first)
		f.machine.Remove(second)
		f.Setup.Config.StateDir = f.t.TempDir()
	})
	f.MustRead(f.written...)
}

func (f *fixture) scrub() repair.Report {
	f.t.Helper()
	report, err := f.Repair.Scrub(f.t.Context())
	f.Must(err)
	return report
}

func (f *fixture) job(kind repair.Kind) (job repair.Job) {
	f.t.Helper()
	f.Eventually("the job is listed", func() bool {
		for _, job = range f.Repair.Jobs() {
			if job.Kind == kind && job.Total > 0 {
				return true
			}
		}
		return false
	})
	return job
}

// pauseAt pauses the jobs at their first request of a kind to a drive's data area.
func (f *fixture) pauseAt(path string, op device.Op, from, to int64) {
	service := f.Repair
	f.machine.Drive(path).Intercept(func(r device.Request) error {
		if r.Op == op && r.Offset >= from && r.Offset < to {
			service.Pause()
		}
		return nil
	})
}

func TestNoiseOverTwoWholeDrivesIsScrubbedAway(t *testing.T) {
	f := newFixture(t)
	for _, path := range []string{"d2", "d5"} {
		drive := f.machine.Drive(path)
		for _, e := range drive.Written() {
			drive.Corrupt(e.Offset, e.Length)
		}
	}
	if report := f.scrub(); report.Repaired < 60 || report.Lost+report.Unrepaired != 0 || report.Problem != "" || report.Bytes < 8*mib {
		t.Errorf("the first scrub reports %+v", report)
	}
	if report := f.scrub(); report.Repaired != 0 {
		t.Errorf("the second scrub reports %+v", report)
	}
	f.settle(pool.OK, 6)
	f.mustSurvive("d1", "d3")
}

func TestAScrubNamesWhatIsLostAndGoesOn(t *testing.T) {
	f := newFixture(t)
	f.Corrupt(f.written[0], 0, 0, 1, 2)
	f.Corrupt(f.written[99], 0, 5)
	report := f.scrub()
	if report.Lost != 1 || report.Repaired != 1 || !slices.Equal(report.LostIDs, []chunks.ID{f.written[0].ID}) {
		t.Errorf("got %+v", report)
	}
	f.Restart()
	if last := f.Repair.LastScrub(); last == nil || !slices.Equal(last.LostIDs, report.LostIDs) || last.Finished.UnixMilli() != report.Finished.UnixMilli() {
		t.Errorf("after a restart the report is %+v", last)
	}
}

func TestAScrubNamesWhatMissingDrivesHaveTakenWithThem(t *testing.T) {
	f := newFixture(t)
	reduced, err := f.TryPut(mib, chunks.Placement{Data: 5, Parity: 1})
	f.Must(err)
	f.kill("d1", "d2")
	if report := f.scrub(); !slices.Equal(report.LostIDs, []chunks.ID{reduced.ID}) || report.Repaired != 0 {
		t.Errorf("without two drives: %+v", report)
	}
	f.kill("d3")
	if report := f.scrub(); !slices.Contains(report.LostIDs, f.written[0].ID) || report.Lost > 90 {
		t.Errorf("in a read-only pool: %+v", report)
	}
}

func TestAScrubComesOnScheduleAndResumesAfterAStop(t *testing.T) {
	f := newFixture(t)
	whole := f.scrub()
	shard := f.Stripe(f.written[40]).Shards[0]
	f.pauseAt(f.Pool.Drive(shard.Drive).Path(), device.Read, shard.Extents[0].Offset, shard.Extents[0].Offset+1)
	f.Repair.SetSchedule(time.Hour, time.Millisecond)
	f.Eventually("the scrub has paused past the middle", func() bool { return f.job(repair.Scrub).Done > whole.Bytes/2 })
	if job := f.job(repair.Scrub); !job.Paused || job.Done >= job.Total || f.Repair.StartScrub() {
		t.Fatalf("the job is %+v", job)
	}
	f.Corrupt(f.written[0], 0, 0) // behind the cursor
	f.Corrupt(f.written[99], 0, 0)
	f.Must(f.Close())
	f.Restart()
	f.Eventually("the scrub has ended", func() bool { return f.Repair.LastScrub().Finished.After(whole.Finished) })
	if report := f.Repair.LastScrub(); report.Repaired != 1 || report.Bytes < whole.Bytes {
		t.Errorf("got %+v", report)
	}
}

func TestAfterAReplaceTwoOtherDrivesCanGo(t *testing.T) {
	for name, dead := range map[string][]string{"a live drive": nil, "a dead drive": {"d3"}, "one of two dead drives": {"d3", "d1"}} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.kill(dead...)
			_, err := f.Repair.Replace("d3", "new", intake())
			f.Must(err)
			if len(dead) == 2 {
				f.settle(pool.Degraded, 6)
			} else {
				f.settle(pool.OK, 6)
			}
			if s := f.Stripe(f.written[0]); s.Data != 4 {
				t.Errorf("a 4+2 chunk has become %d+2", s.Data)
			}
			f.machine.Remove("d3")
			f.mustSurvive("d1", "d2")
		})
	}
}

func TestAPoolWithTooFewDrivesToWriteCanBeMadeWhole(t *testing.T) {
	b := chunkstest.New(t, enginetest.Options{Drives: pooltest.Drives(3), Parity: 2, DriveSize: driveSize})
	f := &fixture{b, t, b.Setup.Machine, b.Put(100, 70000)}
	f.Restart(func() { f.machine.Remove("d1"); f.machine.Remove("d2") })
	if _, err := f.TryPut(1, chunks.Placement{}); !errors.Is(err, fault.ReadOnly) {
		t.Fatalf("a write to one drive: %v", err)
	}
	_, err := f.Repair.Add(pool.NewDrive{Path: "first"}, intake())
	f.Must(err)
	_, err = f.Repair.Replace("d1", "second", intake())
	f.Must(err)
	_, err = f.Repair.Remove("d2")
	f.Must(err)
	f.settle(pool.OK, 3)
	f.mustSurvive("d3", "first")
}

func TestARebuildResumesAfterAPowerCutWithWhatIsLeft(t *testing.T) {
	f := newFixture(t)
	f.kill("d3")
	whole := f.used("d3")
	f.Must(f.machine.Create("new", driveSize))
	data := f.drive("d1").Data()
	f.pauseAt("new", device.Write, data.Start+whole/8, data.End-mib)
	_, err := f.Repair.Replace("d3", "new", pool.Intake{})
	f.Must(err)
	f.Eventually("the rebuild has paused", func() bool { job := f.job(repair.Rebuild); return job.Paused && job.Done > whole/8 })
	job := f.job(repair.Rebuild)
	if left := f.used("d3"); job.Total-job.Done != left || left == 0 || f.Pool.Health() != pool.Degraded {
		t.Fatalf("with %d bytes left the job is %+v", left, job)
	}
	f.Restart()
	f.settle(pool.OK, 6)
	if written := int64(f.drive("new").Stats().WrittenBytes); written > whole-whole/8 {
		t.Errorf("after the restart %d bytes were written, of %d in all", written, whole)
	}
	f.mustSurvive("d5", "d6")
}

func TestWithoutASpareRedundancyReturnsAfterTheGrace(t *testing.T) {
	f := newFixture(t)
	late, c, err := f.Write(mib, chunks.Placement{})
	f.Must(err)
	f.kill("d6")
	f.Must(f.Repair.WaitIdle(t.Context()))
	if f.drive("d6").Vacated() || f.Stripe(f.written[0]).Data != 4 {
		t.Fatal("the drive was given no time to return")
	}
	f.Repair.SetSchedule(20*time.Millisecond, 0)
	f.Eventually("only the uncommitted chunk holds the job up", func() bool { return f.job(repair.Rebuild).Err != nil })
	f.Must(f.Store.Update(func(tx *store.Tx) error { return late.Commit(tx, 1) }))
	f.written = append(f.written, c)
	f.settle(pool.Degraded, 6)
	if !f.drive("d6").Vacated() {
		t.Fatalf("the drive is %s", f.drive("d6").State())
	}
	f.mustSurvive("d1", "d2")
}

func TestAStaleDriveIsBroughtUpToDate(t *testing.T) {
	f := newFixture(t)
	before := f.machine.Drive("d4").Clone()
	f.written = append(f.written, f.Put(mib, 70000)...)
	f.kill("d4")
	f.written = append(f.written, f.Put(mib)...)
	f.machine.Drive("d4").Restore(before)
	f.machine.Drive("d4").Revive()
	_, err := f.Repair.Add(pool.NewDrive{Path: "d4"}, pool.Intake{})
	f.Must(err)
	f.settle(pool.OK, 6)
	f.mustSurvive("d1", "d2")
}

func TestAnAddedDriveGetsItsShareAndCanLeaveAgain(t *testing.T) {
	f := newFixture(t)
	f.Repair.Pause()
	_, err := f.Repair.Add(pool.NewDrive{Path: "new"}, intake())
	f.Must(err)
	f.Restart()
	f.settle(pool.OK, 7)
	if got, share := f.used("new"), f.Status().Used/7; got < share*9/10 || got > share*11/10 {
		t.Errorf("the new drive has %d bytes, and its share is %d", got, share)
	}
	if _, err := f.Repair.Add(pool.NewDrive{Path: "new"}, intake()); !errors.Is(err, fault.Exists) {
		t.Errorf("adding a member: %v", err)
	}
	for i, path := range []string{"new", "d1"} {
		_, err = f.Repair.Remove(path)
		f.Must(err)
		f.settle(pool.OK, 6-i)
		f.machine.Remove(path)
	}
	f.mustSurvive("d2", "d3")
}

func TestARemovalIsRefusedWithoutRoomAndCanBeTakenBack(t *testing.T) {
	b := chunkstest.New(t, enginetest.Options{DriveSize: 24 * mib})
	f := &fixture{Bench: b, t: t}
	f.Repair.Pause()
	f.Put(mib)
	_, err := f.Repair.Remove("d1")
	f.Must(err)
	_, err = f.Repair.Add(pool.NewDrive{Path: "d1"}, pool.Intake{})
	f.Must(err)
	f.Repair.Resume()
	f.settle(pool.OK, 6)
	for err == nil {
		_, err = f.TryPut(mib, chunks.Placement{})
	}
	if _, err := f.Repair.Remove("d1"); !errors.Is(err, fault.Full) || f.drive("d1").Draining() {
		t.Errorf("removing a drive from a full pool: %v", err)
	}
}

func TestALostChunkHoldsUpOnlyTheEndOfARebuild(t *testing.T) {
	f := newFixture(t)
	f.Corrupt(f.written[0], 0, 0, 1, 2, 3)
	f.kill("d2")
	_, err := f.Repair.Replace("d2", "new", intake())
	f.Must(err)
	if err := f.Repair.WaitIdle(t.Context()); err == nil || !strings.Contains(err.Error(), "1 chunks are beyond repair") {
		t.Fatalf("got %v", err)
	}
	if left := f.used("d2"); left > 20<<10 {
		t.Errorf("%d bytes are left", left)
	}
	f.Must(f.Ref(f.written[0], -1))
	f.settle(pool.OK, 6)
}

func TestADriveStaysStaleWhileItsShardsCantBeMadeWithoutOthers(t *testing.T) {
	f := newFixture(t)
	var paths []string
	for _, shard := range f.Stripe(f.written[0]).Shards {
		paths = append(paths, f.Pool.Drive(shard.Drive).Path())
	}
	rejoin := func(path string) {
		f.machine.Drive(path).Revive()
		_, err := f.Repair.Rejoin(path)
		f.Must(err)
	}
	f.Repair.Pause()
	f.Corrupt(f.written[0], 0, 0)
	f.kill(paths[0])
	rejoin(paths[0])
	f.kill(paths[1:3]...)
	f.Repair.Resume()
	if err := f.Repair.WaitIdle(t.Context()); err == nil || !f.drive(paths[0]).Stale() {
		t.Fatalf("the drive is %s: %v", f.drive(paths[0]).State(), err)
	}
	rejoin(paths[1])
	rejoin(paths[2])
	f.settle(pool.OK, 6)
	f.mustSurvive(paths[3], paths[4])
}

func TestJobsRestOnlyWhileThereAreClients(t *testing.T) {
	f := newFixture(t)
	var rests atomic.Int32
	f.Repair.OnRest(func(context.Context, time.Duration) { rests.Add(1) })
	f.Corrupt(f.written[0], 0, 0)
	if f.scrub(); rests.Load() != 0 {
		t.Fatalf("a scrub of an idle pool rested %d times", rests.Load())
	}
	// A client that reads only metadata comes whenever the scrub reads from this drive.
	f.machine.Drive("d1").Intercept(func(device.Request) error { return f.Store.ViewNoWait(func(*store.Tx) error { return nil }) })
	if f.scrub(); rests.Load() < 3 {
		t.Fatalf("with a client, a scrub of four batches rested %d times", rests.Load())
	}
	f.machine.Drive("d1").Intercept(nil)
}

func TestAnOverflowOfTheHealingQueueStartsAScrub(t *testing.T) {
	f := newFixture(t)
	read, unread := f.written[0], f.written[99]
	f.Corrupt(read, 0, 0)
	f.Corrupt(unread, 0, 5)
	// Healing waits for the writer, while reads go on reporting the chunk.
	f.Must(f.Store.Update(func(*store.Tx) (err error) {
		for i := 0; i < 1100 && err == nil; i++ {
			err = f.ReadFrames(read, 0, 1)
		}
		return err
	}))
	f.Eventually("a scrub has finished", func() bool { return f.Repair.LastScrub() != nil })
	if report := f.Repair.LastScrub(); report.Repaired == 0 || f.scrub().Repaired != 0 {
		t.Errorf("the scrub left damage behind: %+v", report)
	}
}
