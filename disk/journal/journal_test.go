package journal_test

import (
	"context"
	"errors"
	"io"
	"syscall"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
	"github.com/basaltstore/basalt/disk/stripe"
)

// A new pool has its ring on these.
func ringDrives() []string { return []string{"d1", "d2", "d3"} }

func TestALoneRecordCostsOneWriteOnEachCopy(t *testing.T) {
	f := newFixture(t, 1)
	before := f.machine.Operations()
	f.append(10, 1024)
	if got := f.machine.Operations() - before; got != 30 {
		t.Fatalf("ten records took %d requests", got)
	}
	f.restart("d1", "d3")
}

func TestRecoveryRestoresEveryCopyBeforeItServes(t *testing.T) {
	f := newFixture(t, 1)
	f.append(5, 5000)
	f.machine.Drive("d1").Corrupt(ringStart, 3*8192)
	f.machine.Drive("d2").MakeUnreadable(ringStart+2*8192, 3*8192)
	f.machine.Drive("d3").Corrupt(ringStart+100, 1)
	f.restart()
	f.restart("d2", "d3")
	f.machine.Drive("d1").Corrupt(ringStart, mib)
	f.restart()
}

func TestLostRecordsAreDamageAndNotATornTail(t *testing.T) {
	for name, c := range map[string]struct {
		record int64
		clean  bool
	}{"in the middle after a crash": {2, false}, "the last after a clean stop": {5, true}} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, 1)
			f.append(5, 100)
			if c.clean {
				must(t, f.close())
			}
			f.crash()
			for _, path := range ringDrives() {
				f.machine.Drive(path).Corrupt(ringStart+(c.record-1)*4096+80, 1)
			}
			if err := f.open(pool.Options{}); !errors.Is(err, journal.ErrDamaged) {
				t.Fatal(err)
			}
			must(t, f.open(pool.Options{Salvage: true}))
			f.acked = int(c.record) - 1
			must(t, f.verify())
		})
	}
}

func TestAnUnreadableEndIsNoTornTail(t *testing.T) {
	f := newFixture(t, 1)
	f.append(5, 100)
	f.crash()
	f.machine.Drive("d1").MakeUnreadable(ringStart+4*4096, 4096)
	others := map[string]sim.Image{"d2": f.machine.Remove("d2"), "d3": f.machine.Remove("d3")}
	if err := f.open(pool.Options{}); !errors.Is(err, journal.ErrDamaged) {
		t.Fatalf("the last record is unreadable on the only copy, and opening gave %v", err)
	}
	for path, image := range others {
		must(t, f.machine.Attach(path, image))
	}
	f.restart()
}

func TestARecordThatRecoveryPassedOverNeverReturns(t *testing.T) {
	f := newFixture(t, 1)
	f.append(2, 100)
	f.crash()
	passedOver := make([]byte, 4096)
	f.machine.Drive("d1").Peek(passedOver, ringStart+4096)
	for _, path := range ringDrives() {
		f.machine.Drive(path).Corrupt(ringStart+4096, 1)
	}
	f.acked = 1
	f.restart()
	f.machine.Drive("d1").Poke(passedOver, ringStart+4096)
	f.restart()

	f.append(1, 200)
	f.restart()
	f.machine.Drive("d1").Poke(passedOver, ringStart+4096)
	f.restart()
}

func TestTheRingLeavesDrivesThatFail(t *testing.T) {
	f := newFixture(t, 1)
	f.machine.SetTimeout(time.Millisecond)
	f.append(3, 100)
	f.machine.Drive("d1").SetFaults(sim.Faults{FailWrite: 1})
	f.machine.Drive("d2").Stall()
	f.append(1, 100)
	if f.Uses(1) || f.Uses(2) {
		t.Fatal("the ring is still on a faulted drive")
	}
	f.crash()
	f.machine.Drive("d1").SetFaults(sim.Faults{})
	f.machine.Drive("d2").Resume()
	f.restart("d3", "d4")
}

func TestNothingIsAcknowledgedWithTooFewDrives(t *testing.T) {
	f := newFixture(t, 1)
	for _, path := range ringDrives() {
		f.machine.Drive(path).Die()
	}
	if err := f.start(100, pool.Set{})(); !errors.Is(err, pool.ErrReadOnly) {
		t.Fatal(err)
	}
	if err := f.Admit(0, true); !errors.Is(err, pool.ErrReadOnly) {
		t.Fatal(err)
	}
}

func TestTheJournalStaysOnItsClass(t *testing.T) {
	f := newFixture(t, 1)
	for _, path := range []string{"f1", "f2", "f3"} {
		_, err := f.pool.Add(pool.NewDrive{Path: path, Class: "fast"}, pool.Intake{ImageSize: 32 * mib})
		must(t, err)
	}
	must(t, f.close())
	must(t, f.open(pool.Options{JournalClass: "fast"}))
	f.append(12, 100_000)
	for _, d := range f.pool.Drives() {
		if f.Uses(d.ID()) != (d.Class() == "fast") {
			t.Errorf("%s of class %s: used is %v", d, d.Class(), f.Uses(d.ID()))
		}
	}
}

// archived returns a journal with a snapshot, segments, and records in the ring.
func archived(t *testing.T) *fixture {
	f := newFixture(t, 1)
	f.append(12, 100_000)
	must(t, f.snapshot())
	f.append(8, 100_000)
	f.settle()
	f.append(2, 100)
	return f
}

// settle leaves the ring less than half full, so that nothing is sealed until more is appended.
func (f *fixture) settle() {
	f.t.Helper()
	must(f.t, f.Seal())
}

func TestScrubMendsRingSegmentsAndSnapshot(t *testing.T) {
	f := archived(t)
	for _, path := range []string{"d1", "d2"} {
		for _, e := range f.machine.Drive(path).Written() {
			if from := max(e.Offset, ringStart); from < 31*mib && e.Offset+e.Length > from {
				f.machine.Drive(path).Corrupt(from, e.Offset+e.Length-from)
			}
		}
	}
	report, err := f.Scrub(t.Context())
	if err != nil || report.Damaged <= 4 || report.Repaired != report.Damaged || report.Lost != 0 || f.leak() != 0 {
		t.Fatalf("%+v, %v; %d bytes leaked", report, err, f.leak())
	}
	if report, err = f.Scrub(t.Context()); err != nil || report.Damaged != 0 {
		t.Fatalf("the second scrub: %+v, %v", report, err)
	}
	f.restart("d3", "d4")
}

func TestASnapshotReplacesAStripeBeyondRepair(t *testing.T) {
	f := archived(t)
	for _, shard := range f.Stripes()[0].Shards[:3] {
		f.machine.Drive(f.pool.Drive(shard.Drive).Path()).Corrupt(shard.Extents[0].Offset, 1)
	}
	if err := f.ReadSnapshot(func(r io.Reader) error { _, err := io.ReadAll(r); return err }); !errors.Is(err, journal.ErrDamaged) {
		t.Fatal(err)
	}
	if report, err := f.Scrub(t.Context()); err != nil || report.Lost != 1 || !f.SnapshotDue() {
		t.Fatalf("%+v, %v", report, err)
	}
	must(t, f.snapshot())
	f.restart()
}

func TestAfterEvacuationOtherDrivesCanGo(t *testing.T) {
	f := archived(t)
	f.pool.Fault(1, syscall.EIO)
	must(t, f.pool.SetDraining(2, true))
	must(t, f.Evacuate(t.Context()))
	if f.Uses(1) || f.Uses(2) || f.leak() != 0 {
		t.Fatalf("it uses drive 1 or 2, or leaked %d bytes", f.leak())
	}
	must(t, errors.Join(f.pool.Remove(1), f.pool.Remove(2)))
	f.restart("d1", "d2", "d3", "d4")
}

func TestALongArchiveIsListedInPages(t *testing.T) {
	f := newFixture(t, 1)
	for range 270 {
		f.append(1, 10)
		f.settle()
	}
	if size := len(f.pool.Manifest()); size > 1024 {
		t.Fatalf("the manifest has %d bytes", size)
	}
	f.pool.Fault(1, syscall.EIO)
	must(t, f.Evacuate(t.Context()))
	must(t, f.pool.Remove(1))
	f.restart("d1", "d2", "d3")
	must(t, f.snapshot())
	if len(f.Stripes()) != 1 || f.leak() != 0 {
		t.Fatalf("%d stripes are left, and %d bytes leaked", len(f.Stripes()), f.leak())
	}
}

func TestAFailedSnapshotChangesNothing(t *testing.T) {
	f := archived(t)
	err := f.WriteSnapshot(uint64(f.acked), func(w io.Writer) error {
		_, err := w.Write(make([]byte, 3*mib))
		return errors.Join(err, syscall.EINTR)
	})
	if !errors.Is(err, syscall.EINTR) || f.leak() != 0 {
		t.Fatalf("%v; %d bytes leaked", err, f.leak())
	}
	f.restart()
}

func TestAFullPoolRecordsDeletesForEver(t *testing.T) {
	const live = mib
	f := newFixture(t, 1)
	must(t, f.Admit(live, false))
	for size := int64(mib); size >= device.BlockSize; {
		request := space.Request{Class: pool.StandardClass, Lengths: []int64{size, size, size}}
		if _, err := f.stripes.Space().Allocate(request); err != nil {
			size /= 2
		}
	}
	if err := f.Admit(live+1, false); !errors.Is(err, space.ErrFull) {
		t.Fatal(err)
	}
	for range 100 {
		must(t, f.Admit(live, true))
		f.append(1, 100_000)
		if f.SnapshotDue() {
			must(t, f.WriteSnapshot(uint64(f.acked), func(w io.Writer) error {
				_, err := w.Write(make([]byte, live))
				return err
			}))
		}
	}
	if snapshot, _ := f.Bounds(); snapshot == 0 {
		t.Fatal("no snapshot was due")
	}
}

// writeData stores a stripe without flushing it, as a client does before it commits.
func (f *fixture) writeData(buffers *buffer.Pool) (s stripe.Stripe, drives pool.Set, err error) {
	buf := buffers.TryGet(device.BlockSize)
	defer buf.Release()
	for i := range buf.Bytes() {
		buf.Bytes()[i] = byte(f.random.Uint32())
	}
	s, err = f.stripes.Write(f.t.Context(), buf, device.BlockSize, stripe.Shape{Class: pool.StandardClass, Parity: 2}, space.Client)
	for _, shard := range s.Shards {
		drives.Add(shard.Drive)
	}
	return s, drives, err
}

func TestAJournalOpenedOnTooFewDrivesResumesWhenTheyAreAdded(t *testing.T) {
	f := newFixture(t, 1)
	must(t, errors.Join(f.pool.Remove(4), f.pool.Remove(5), f.pool.Remove(6)))
	f.append(3, 100)
	f.restart("d1", "d2", "d4", "d5", "d6")
	for _, path := range []string{"new1", "new2"} {
		if err := f.Admit(0, true); !errors.Is(err, pool.ErrReadOnly) {
			t.Fatal(err)
		}
		_, err := f.pool.Add(pool.NewDrive{Path: path}, pool.Intake{ImageSize: 32 * mib})
		must(t, err)
	}
	must(t, f.Evacuate(t.Context()))
	f.append(1, 100)
	must(t, errors.Join(f.pool.Remove(1), f.pool.Remove(2)))
	f.restart("d3", "new1")
}

func TestDrivesThatGoDuringRecoveryDontShortenTheJournal(t *testing.T) {
	f := newFixture(t, 1)
	f.append(5, 100)
	f.crash()
	for _, path := range ringDrives() {
		f.machine.Drive(path).Intercept(func(r device.Request) error {
			if r.Op == device.Read && r.Offset == ringStart {
				return device.ErrGone
			}
			return nil
		})
	}
	if err := f.open(pool.Options{}); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatalf("with no copy of the ring to read: %v", err)
	}
	for _, path := range ringDrives() {
		f.machine.Drive(path).Intercept(nil)
	}
	f.restart()
}

func TestASnapshotThatDrivesHaveDroppedReplacesNothing(t *testing.T) {
	f := archived(t)
	err := f.WriteSnapshot(uint64(f.acked), func(w io.Writer) error {
		_, err := w.Write(make([]byte, 3*mib))
		for id, path := range ringDrives() {
			f.machine.Drive(path).Die()
			f.pool.Fault(pool.DriveID(id+1), syscall.ENODEV)
			f.machine.Drive(path).Revive()
			_, rejoinErr := f.pool.Rejoin(path)
			must(t, rejoinErr)
		}
		return err
	})
	if err == nil || f.leak() != 0 {
		t.Fatalf("%v; %d bytes leaked", err, f.leak())
	}
	f.restart()
}

func TestAFailedJournalAsksToBeReopenedWhenItsDrivesAreBack(t *testing.T) {
	f := newFixture(t, 1)
	f.append(2, 100)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	healthy, asked := f.AwaitReopening(ended), make(chan bool)
	go func() { asked <- f.AwaitReopening(t.Context()) }()
	for _, path := range ringDrives() {
		f.machine.Drive(path).Die()
	}
	if err := f.start(100, pool.Set{})(); err == nil || healthy || f.AwaitReopening(ended) {
		t.Fatalf("it asks too soon, or the record's outcome is %v", err)
	}
	f.machine.Drive("d2").Revive()
	if _, err := f.pool.Rejoin("d2"); err != nil || !<-asked {
		t.Fatal(err)
	}
	must(t, errors.Join(f.close(), f.open(pool.Options{}), f.verify()))
	f.append(1, 100)
}
