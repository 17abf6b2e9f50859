package stripe

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
	"github.com/basaltstore/basalt/disk/space"
)

type fixture struct {
	*testing.T
	*IO
	machine *sim.Machine
	buffers *buffer.Pool
	random  *rand.ChaCha8
}

func newFixture(t *testing.T, drives int, size int64) fixture {
	machine := sim.New(1)
	f := fixture{t, New(pooltest.New(t, machine, drives, 2, size), 3<<20), machine, buffer.NewPool(8 << 20), rand.NewChaCha8([32]byte{})}
	f.Space().Loaded()
	t.Cleanup(func() {
		if held := f.images.Stats().InUse + f.parity.Stats().InUse; held != 0 {
			t.Errorf("%d bytes of buffers were not released", held)
		}
		f.Close()
		f.buffers.Close()
	})
	return f
}

func (f fixture) tryWrite(size int, shape Shape) (Stripe, []byte, error) {
	buf, err := f.buffers.Get(f.Context(), size)
	if err != nil {
		f.Fatal(err)
	}
	defer buf.Release()
	_, _ = f.random.Read(buf.Bytes())
	s, err := f.Write(f.Context(), buf, size, shape, space.Journal)
	return s, bytes.Clone(buf.Bytes()), err
}

func usual() Shape { return Shape{Class: pool.StandardClass, Parity: 2} }

func (f fixture) write(size int) (Stripe, []byte) {
	f.Helper()
	s, data, err := f.tryWrite(size, usual())
	if err != nil {
		f.Fatal(err)
	}
	return s, data
}

func (f fixture) drive(s Stripe, shard int) *sim.Drive {
	return f.machine.Drive(f.pool.Drive(s.Shards[shard].Drive).Path())
}

func (f fixture) corrupt(s Stripe, shard int, offset int64) {
	f.drive(s, shard).Corrupt(s.Shards[shard].Extents[0].Offset+offset, 1)
}

func (f fixture) mustLoad(s Stripe, data []byte, damaged Set) {
	f.Helper()
	image, err := f.Load(f.Context(), s, s.All())
	if err != nil {
		f.Fatal(err)
	}
	defer image.Release()
	if !bytes.Equal(image.Bytes(), data) || image.Damaged != damaged {
		f.Fatalf("%d bytes as %d+%d: wrong bytes, or shards %b are damaged instead of %b", s.Size, s.Data, s.Parity(), image.Damaged, damaged)
	}
}

func TestWidthFollowsSizeAndDrives(t *testing.T) {
	for _, c := range []struct{ drives, size, data, blocks int }{
		{6, 1, 1, 3}, {6, 16 << 10, 1, 12}, {6, 16<<10 + 1, 2, 11}, {6, 64 << 10, 4, 24}, {6, 64<<10 + 16, 4, 27},
		{6, MaxSize, 4, 1560}, {3, 1 << 20, 1, 768}, {20, 1 << 20, 16, 288}, {20, 260 << 10, 13, 75},
	} {
		f := newFixture(t, c.drives, 32<<20)
		s, data := f.write(c.size)
		if s.Data != c.data || s.Parity() != 2 || s.Bytes(s.All()) != int64(c.blocks)*block {
			t.Errorf("%+v: got %d+%d in %d blocks", c, s.Data, s.Parity(), s.Bytes(s.All())/block)
		}
		f.mustLoad(s, data, 0)
	}
}

func TestAnyTwoShardsMayBeWrongButNotThree(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	for _, size := range []int{100, 20000, 70000} {
		for wrong := range Set(1 << (f.Width(size, usual()) + 2)) {
			s, data := f.write(size)
			for i := range s.Shards {
				if wrong.Has(i) {
					f.corrupt(s, i, 50)
				}
			}
			if wrong.Count() <= 2 {
				f.mustLoad(s, data, wrong)
			} else if _, err := f.Load(t.Context(), s, s.All()); !errors.Is(err, ErrLost) {
				t.Fatalf("shards %b are wrong: %v", wrong, err)
			}
		}
	}
}

func (f fixture) bytesRead() (n int64) {
	for _, d := range f.pool.Drives() {
		n += int64(d.Stats().ReadBytes)
	}
	return n
}

func TestRangesCostOnlyTheirBlocksEvenInSplinteredSpace(t *testing.T) {
	f := newFixture(t, 6, 11<<20)
	var small []Stripe
	for {
		places, err := f.space.Allocate(space.Request{Class: pool.StandardClass, Lengths: []int64{2 * block}, Priority: space.Journal})
		if err != nil {
			break
		}
		if places[0].Extents[0].Offset/block%4 == 0 {
			small = append(small, Stripe{Shards: []Shard{{Place: places[0]}}})
		}
	}
	for _, s := range small {
		f.Free(s, s.All())
	}
	s, data := f.write(21 * block)
	if len(s.Shards[0].Extents) != 3 {
		t.Fatalf("the shard is not in pieces: %v", s.Shards[0])
	}
	f.mustLoad(s, data, 0)
	for from := 0; from < len(data); from += block {
		for to := from + block; to <= len(data); to += block {
			got, before := buffer.Aligned(to-from), f.bytesRead()
			if err := f.Read(s, from, got); err != nil || !bytes.Equal(got, data[from:to]) || f.bytesRead()-before != int64(to-from) {
				t.Fatalf("[%d, %d): read %d bytes, error %v", from, to, f.bytesRead()-before, err)
			}
		}
	}
	f.drive(s, 0).Die()
	f.drive(s, 3).Die()
	for from := 0; from < len(data); from += block {
		for to := from + block; to <= len(data); to += block {
			got := make([]byte, to-from)
			if err := f.Recover(t.Context(), s, from, got, func() bool { return bytes.Equal(got, data[from:to]) }); err != nil {
				t.Fatalf("[%d, %d) without two drives: %v", from, to, err)
			}
		}
	}
}

func TestRecoverFindsTheSoundShardsOfEachColumn(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	s, data := f.write(16 * block)
	for i := range s.Shards {
		f.corrupt(s, i, int64(i/2*block))
	}
	f.corrupt(s, 5, 0) // the third in the first column
	for from := 0; from < len(data); from += block {
		got := make([]byte, block)
		err := f.Recover(t.Context(), s, from, got, func() bool { return bytes.Equal(got, data[from:from+block]) })
		if hopeless := from == 0 || from == 4*block; errors.Is(err, ErrLost) != hopeless {
			t.Errorf("block %d: %v", from/block, err)
		}
	}
}

func TestAWriteGoesRoundFailingDrivesWithFullParity(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	f.machine.SetTimeout(time.Millisecond)
	f.machine.Drive("d2").SetFaults(sim.Faults{FailWrite: 1})
	f.machine.Drive("d5").Stall()
	s, data := f.write(1 << 20)
	if s.Data != 2 || s.Parity() != 2 || s.On(f.up) != s.All() {
		t.Fatalf("got %v", s)
	}
	f.mustLoad(s, data, 0)
	f.Free(s, s.All())
	for _, u := range f.Space().Usage() {
		if u.Used != 0 {
			t.Errorf("drive %d leaks %d bytes", u.ID, u.Used)
		}
	}
}

func TestAFullHostIsAFullPool(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	f.machine.Drive("d1").SetHostFull(true)
	if _, _, err := f.tryWrite(1<<20, usual()); !errors.Is(err, space.ErrFull) || f.pool.Health() != pool.OK {
		t.Errorf("error %v, health %s", err, f.pool.Health())
	}
}

func TestLoadSurvivesAHungDriveAndAnUnreadableSector(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	f.machine.SetTimeout(time.Millisecond)
	s, data := f.write(100000)
	f.drive(s, 1).Stall()
	f.drive(s, 2).MakeUnreadable(s.Shards[2].Extents[0].Offset, 1)
	f.mustLoad(s, data, Set(0).With(2))
}

func TestMendWritesOnlyTheShardsThatItReplaces(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	s, data := f.write(70000)
	wrong := Set(0).With(3).With(5)
	f.corrupt(s, 3, 0)
	f.corrupt(s, 5, 0)
	image, err := f.Load(t.Context(), s, s.DataShards())
	if err != nil {
		t.Fatal(err)
	}
	mended, err := f.Mend(image, image.Damaged, pool.StandardClass, space.Repair)
	image.Release()
	if err != nil || mended.Without(s) != wrong {
		t.Fatalf("replaced %b: %v", mended.Without(s), err)
	}
	f.mustLoad(mended, data, 0)
}

func TestLimitsAreRefused(t *testing.T) {
	f := newFixture(t, 6, 32<<20)
	for _, c := range []struct {
		size  int
		shape Shape
	}{
		{0, usual()}, {MaxSize + 1, usual()}, {1, Shape{Class: "absent"}}, {1, Shape{Class: pool.StandardClass, Parity: 6}},
		{1, Shape{Class: pool.StandardClass, Data: MaxData + 1}}, {1, Shape{Class: pool.StandardClass, Parity: -1}},
	} {
		if _, _, err := f.tryWrite(c.size, c.shape); err == nil {
			t.Errorf("%+v was written", c)
		}
	}
}

func TestReadingAroundTwoDrivesCostsOnlyTheColumnsThatTheyHeld(t *testing.T) {
	for down := range Set(1 << 6) {
		if down.Count() != 2 {
			continue
		}
		f := newFixture(t, 6, 32<<20)
		s, data := f.write(14 * block) // three data shards of 4 blocks, and one of 2
		for _, place := range s.Places(down) {
			f.pool.Fault(place.Drive, errors.New("unplugged"))
		}
		for from := 0; from < len(data); from += block {
			for to := from + block; to <= len(data); to += block {
				var wanted [4]Set // by column
				for at := from; at < to; at += block {
					wanted[at/block%4] = wanted[at/block%4].With(at / s.stride())
				}
				limit := 0
				for _, shards := range wanted {
					if limit += shards.Count(); shards&down != 0 {
						limit += s.Data - shards.Count()
					}
				}
				got, before := buffer.Aligned(to-from), f.bytesRead()
				err := f.ReadAround(t.Context(), s, from, got)
				if read := f.bytesRead() - before; err != nil || !bytes.Equal(got, data[from:to]) || read > int64(limit*block) {
					t.Fatalf("[%d, %d) without shards %b: read %d bytes, error %v", from, to, down, read, err)
				}
			}
		}
	}
}

func TestTheJournalsRoomOutlastsTwoDrivesBesidesAVacatedOne(t *testing.T) {
	const kept = 4 << 20
	f := newFixture(t, 6, 16<<20)
	unplugged := errors.New("unplugged")
	f.pool.Fault(1, unplugged)
	if err := f.pool.Vacate(1); err != nil {
		t.Fatal(err)
	}
	f.Space().Keep(kept)
	for err := error(nil); err == nil; {
		_, err = f.space.Allocate(space.Request{Class: pool.StandardClass, Lengths: []int64{16 * block}, Priority: space.Repair})
	}
	f.pool.Fault(2, unplugged)
	f.pool.Fault(3, unplugged)
	f.write(kept)
}
