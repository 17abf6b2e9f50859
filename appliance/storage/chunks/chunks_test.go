package chunks_test

import (
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/chunks/chunkstest"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

const mib = 1 << 20

func newBench(t *testing.T) *chunkstest.Bench { return chunkstest.New(t, enginetest.Options{}) }

func bytesRead(b *chunkstest.Bench) (n uint64) {
	for _, d := range b.Pool.Drives() {
		n += d.Stats().ReadBytes
	}
	return n
}

func TestEveryRangeOfFramesReadsOnlyItsBlocks(t *testing.T) {
	b := newBench(t)
	for _, c := range b.Put(1, 4096, chunkstest.FrameLength+1, 300000) {
		for first := range c.Frames() {
			for count := 1; first+count <= c.Frames(); count++ {
				before := bytesRead(b)
				b.Must(b.ReadFrames(c, first, count))
				if read := bytesRead(b) - before; read >= uint64(count*chunkstest.FrameLength+2*device.BlockSize) {
					t.Fatalf("%d frames cost %d bytes", count, read)
				}
			}
		}
	}
}

func TestCommittedChunksOutliveAPowerCutTwoDrivesAndTheIndex(t *testing.T) {
	b := newBench(t)
	written := b.Put(10, 70000, chunks.MaxSize)
	_, uncommitted, err := b.Write(mib, chunks.Placement{})
	b.Must(err)
	b.MustRead(uncommitted)
	b.Restart(func() {
		b.Setup.Machine.Remove("d1")
		b.Setup.Machine.Remove("d4")
		b.Must(os.RemoveAll(b.Setup.Config.StateDir))
	})
	b.MustRead(append(written, b.Put(mib)...)...)
	b.Must(b.ReadFrames(written[2], 40, 1))
	if err := b.Read(uncommitted); !errors.Is(err, chunks.ErrNotFound) {
		t.Errorf("an uncommitted chunk after a crash: %v", err)
	}
	if c, err := b.Chunks.Open(t.Context(), written[1].ID); err != nil || string(c.Header()) != "header" {
		t.Errorf("the header is lost: %v", err)
	}
	b.MustNotLeak()
}

func TestAChunkGoesWithItsLastReference(t *testing.T) {
	b := newBench(t)
	pending, c, err := b.Write(100000, chunks.Placement{})
	b.Must(err)
	refused := errors.New("refused")
	if err := b.Store.Update(func(tx *store.Tx) error { return errors.Join(pending.Commit(tx, 5), refused) }); !errors.Is(err, refused) {
		t.Fatal(err)
	}
	b.Must(b.Store.Update(func(tx *store.Tx) error { return errors.Join(pending.Commit(tx, 1), pending.Commit(tx, 1)) }))
	b.Must(b.Store.Update(func(tx *store.Tx) error { return pending.Commit(tx, 1) }))
	pending.Release()
	if b.Ref(c, -4) == nil {
		t.Error("three references gave up four")
	}
	b.Must(b.Ref(c, -2))
	b.MustRead(c)
	b.Must(b.Store.View(func(tx *store.Tx) error {
		totals, err := b.Chunks.Totals(tx)
		if totals != (chunks.Totals{Plain: 200000, Stored: 100000}) {
			t.Errorf("the totals are %+v", totals)
		}
		return err
	}))
	b.Must(b.Ref(c, -1))
	recommit := b.Store.Update(func(tx *store.Tx) error { return pending.Commit(tx, 1) })
	for _, err := range []error{b.Read(c), b.Ref(c, 1), recommit} {
		if !errors.Is(err, chunks.ErrNotFound) {
			t.Errorf("a chunk that has gone: %v", err)
		}
	}

	abandoned, _, err := b.Write(100000, chunks.Placement{})
	b.Must(err)
	abandoned.Release()
	abandoned.Release()
	b.MustNotLeak()
}

func TestSpaceIsNotReusedBeforeItsDeleteIsDurable(t *testing.T) {
	b := newBench(t)
	c := b.Put(mib)[0]
	old := b.Stripe(c)
	for _, path := range b.Setup.Machine.Paths() {
		b.Setup.Machine.Drive(path).Stall()
	}
	before := b.Status().Used
	b.Must(b.Store.UpdateNoWait(func(tx *store.Tx) error { return b.Chunks.Ref(tx, c.ID, -1) }))
	if used := b.Status().Used; used != before {
		t.Errorf("%d bytes were freed early", before-used)
	}
	for _, path := range b.Setup.Machine.Paths() {
		b.Setup.Machine.Drive(path).Resume()
	}
	b.Must(b.Store.Sync())
	if freed := before - b.Status().Used; freed != old.Bytes(old.All()) {
		t.Errorf("%d bytes were freed", freed)
	}
}

func TestAReadAnswersRightAndHeals(t *testing.T) {
	for name, damage := range map[string]func(*chunkstest.Bench, chunkstest.Chunk){
		"rot in two shards": func(b *chunkstest.Bench, c chunkstest.Chunk) { b.Corrupt(c, 100, 0, 4) },
		"an unreadable sector": func(b *chunkstest.Bench, c chunkstest.Chunk) {
			drive, start := b.Shard(c, 0)
			drive.MakeUnreadable(start, 1)
		},
		"rot in every shard, in different columns": func(b *chunkstest.Bench, c chunkstest.Chunk) {
			b.Corrupt(c, 10000, 0, 1)
			b.Corrupt(c, 100000, 2, 3)
			b.Corrupt(c, 200000, 4, 5)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			for _, frames := range []int{1, 32} {
				c := b.Put(mib)[0]
				old := b.Stripe(c)
				damage(b, c)
				b.Must(b.ReadFrames(c, 0, frames))
				b.Eventually("the chunk is healed", func() bool { return b.Stripe(c).Without(old) != 0 })
			}
			if report, err := b.Repair.Scrub(t.Context()); err != nil || report.Repaired+report.Lost != 0 {
				t.Errorf("a scrub still finds %+v, %v", report, err)
			}
			b.MustNotLeak()
		})
	}
}

func TestDamageBeyondParityCostsOnlyItsFrames(t *testing.T) {
	b := newBench(t)
	written := b.Put(mib, mib)
	b.Corrupt(written[0], 100, 0, 4, 5)
	if err := b.Read(written[0]); !errors.Is(err, fault.Damaged) {
		t.Errorf("got %v", err)
	}
	b.Must(b.ReadFrames(written[0], 1, 31))
	b.MustRead(written[1])
	b.Must(b.Ref(written[0], -1))
	b.MustNotLeak()
}

func TestAHungDriveCannotSpoilARead(t *testing.T) {
	b := newBench(t)
	c := b.Put(mib)[0]
	b.Setup.Machine.SetTimeout(5 * time.Millisecond)
	drive, _ := b.Shard(c, 1)
	drive.Stall()
	b.MustRead(c)
	drive.Resume()
	if s := b.Stripe(b.Put(mib)[0]); s.Data != 3 || s.Parity() != 2 {
		t.Errorf("without one drive a chunk is %d+%d", s.Data, s.Parity())
	}
}

func TestAChunkMovesUnderItsReaders(t *testing.T) {
	b := chunkstest.New(t, enginetest.Options{Drives: pooltest.Drives(8), Parity: 2})
	narrow := chunks.Placement{Data: 2, Parity: 1}
	c, err := b.TryPut(200000, narrow)
	b.Must(err)
	var wg sync.WaitGroup
	var moves atomic.Int64
	for worker := range 3 {
		wg.Go(func() {
			for i := range 30 {
				before := b.Stripe(c)
				// A move is refused if its target holds a shard by then.
				err := b.Chunks.Move(t.Context(), c.ID, before.Shards[i%3].Drive, b.Pool.Drives()[(i+3*worker)%8].ID())
				if err != nil && !errors.Is(err, fault.Unavailable) {
					t.Error(err)
				}
				moves.Add(int64(b.Stripe(c).Without(before).Count()))
			}
		})
		wg.Go(func() {
			for range 30 { // these take the space that the moves give up
				other, err := b.TryPut(200000, narrow)
				if err := errors.Join(err, b.Read(c), b.Ref(other, -1)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if moves.Load() == 0 {
		t.Error("nothing moved")
	}
	for _, d := range b.Pool.Drives() {
		if d.Errors() != 0 {
			t.Errorf("reused space was read on %s", d)
		}
	}
	b.MustNotLeak()
	b.Restart()
	b.MustRead(c)
}

func TestAPlacementIsKeptThroughRepairOrRefused(t *testing.T) {
	drives := pooltest.Drives(9)
	for i := range 3 {
		drives[i].Class = "cold"
	}
	b := chunkstest.New(t, enginetest.Options{Drives: drives, Parity: 2})
	cold := chunks.Placement{Class: "cold", Data: 2, Parity: 1}
	c, err := b.TryPut(mib, cold)
	b.Must(err)
	_, err = b.Repair.Replace("d1", "new", pool.Intake{ImageSize: 64 * mib})
	b.Must(errors.Join(err, b.Repair.WaitIdle(t.Context())))
	b.MustRead(c)
	opened, err := b.Chunks.Open(t.Context(), c.ID)
	b.Must(err)
	onCold := opened.Stripe().On(func(id pool.DriveID) bool { return b.Pool.Drive(id).Class() == "cold" })
	if !b.Chunks.Placed(opened, cold) || b.Chunks.Placed(opened, chunks.Placement{}) || onCold.Count() != 3 {
		t.Errorf("the chunk lies in %v", opened.Stripe())
	}
	if _, err := b.TryPut(1, chunks.Placement{Class: "cold", Data: 1, Parity: 3}); !errors.Is(err, fault.Unavailable) {
		t.Errorf("four copies on three drives: %v", err)
	}
}

func TestACopyFollowsAChunkThatHasMoved(t *testing.T) {
	b := newBench(t)
	c := b.Put(mib)[0]
	opened, err := b.Chunks.Open(t.Context(), c.ID)
	b.Must(err)
	for _, shards := range [][]int{{0, 1}, {2, 3}} {
		b.Corrupt(c, 0, shards...)
		_, err = b.Repair.Scrub(t.Context())
		b.Must(err)
	}
	pending, err := b.Chunks.Copy(t.Context(), opened, chunks.Placement{Data: 1, Parity: 1})
	b.Must(err)
	defer pending.Release()
	b.Must(b.Store.Update(func(tx *store.Tx) error { return errors.Join(pending.Commit(tx, 1), b.Chunks.Ref(tx, c.ID, -1)) }))
	c.ID = pending.ID()
	b.MustRead(c)
	if s := b.Stripe(c); s.Data != 1 || s.Parity() != 1 {
		t.Errorf("the copy is %d+%d", s.Data, s.Parity())
	}
	b.MustNotLeak()
}

func TestAFullPoolRefusesWritesAndCanBeEmptied(t *testing.T) {
	const driveSize = 64 * mib
	b := chunkstest.New(t, enginetest.Options{DriveSize: driveSize})
	promised := b.Chunks.Usable(chunks.Placement{})
	var written []chunkstest.Chunk
	for {
		c, err := b.TryPut(mib, chunks.Placement{})
		if errors.Is(err, fault.Full) {
			break
		}
		b.Must(err)
		written = append(written, c)
	}
	if stored := int64(len(written)) * mib; stored < 4*driveSize*70/100 || stored < promised-2*mib || stored > promised {
		t.Errorf("stored %d MiB, having promised %d", stored/mib, promised/mib)
	}
	b.Corrupt(written[0], 0, 1, 2)
	if report, err := b.Repair.Scrub(t.Context()); err != nil || report.Repaired != 1 {
		t.Errorf("a full pool doesn't heal: %+v, %v", report, err)
	}
	for _, c := range written {
		b.Must(b.Ref(c, -1))
	}
	b.MustRead(b.Put(chunks.MaxSize)...)
	b.MustNotLeak()
}

func TestCheckFindsPlantedFaults(t *testing.T) {
	b := newBench(t)
	c := b.Put(100000)[0]
	shard := b.Stripe(c).Shards[0]
	key, region := table.Chunks.Key(uint64(c.ID)), table.Regions.Key(uint64(shard.Drive), uint64(shard.Extents[0].Region()))
	undo := errors.New("undo")
	for want, plant := range map[string]func(*store.Tx, []byte){
		"owned twice":   func(tx *store.Tx, record []byte) { tx.Put(table.Chunks.Key(1), record) },
		"differs":       func(tx *store.Tx, _ []byte) { tx.Delete(key) },
		"the free map":  func(tx *store.Tx, _ []byte) { tx.Delete(region) },
		"malformed":     func(tx *store.Tx, record []byte) { tx.Put(key, record[:len(record)-1]) },
		"totals":        func(tx *store.Tx, _ []byte) { tx.Add(append(table.Chunks.Key(0), 'p'), 1) },
		"the allocator": func(tx *store.Tx, _ []byte) { _ = b.Chunks.Ref(tx, c.ID, -1) },
	} {
		var found error
		_ = b.Store.Update(func(tx *store.Tx) error {
			record, _ := tx.Get(key)
			plant(tx, record)
			found = b.Chunks.CheckIdle(tx, b.Journal.Stripes()...)
			return undo
		})
		if found == nil || !strings.Contains(found.Error(), want) {
			t.Errorf("want %q, got %v", want, found)
		}
	}
}

func TestAChunkIsNotCommittedOnceTooManyDrivesMayHaveDroppedIt(t *testing.T) {
	b := chunkstest.New(t, enginetest.Options{})
	b.Repair.Pause()
	var pendings [3]*chunks.Pending
	var written [3]chunkstest.Chunk
	for i, path := range []string{"d1", "d2", "d3"} {
		var err error
		pendings[i], written[i], err = b.Write(1<<20, chunks.Placement{})
		b.Must(err)
		b.Setup.Machine.Drive(path).Die()
		b.Pool.Fault(b.Pool.Drives()[i].ID(), errors.New("unplugged"))
		b.Setup.Machine.Drive(path).Revive()
		_, err = b.Repair.Rejoin(path)
		b.Must(err)
	}
	for i, pending := range pendings {
		err := b.Store.Update(func(tx *store.Tx) error { return pending.Commit(tx, 1) })
		if pending.Release(); errors.Is(err, fault.Unavailable) != (i == 0) {
			t.Fatalf("after %d drives lost their caches: %v", 3-i, err)
		}
	}
	b.MustRead(written[1:]...)
	b.MustNotLeak()
}
