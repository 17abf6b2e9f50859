package space

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/disk/pool"
)

const mib = 1 << 20

func newSpace(parity int, sizes ...int64) *Space {
	s := New(Config{Parity: parity})
	var drives []Drive
	for i, size := range sizes {
		drives = append(drives, Drive{ID: pool.DriveID(i + 1), Start: 9 * mib, End: size - mib, Writable: true})
	}
	s.SetDrives(drives)
	s.Loaded()
	return s
}

func request(p Priority, shards int, length int64) Request {
	return Request{Priority: p, Lengths: slices.Repeat([]int64{length}, shards)}
}

func mustAllocate(t *testing.T, s *Space, r Request) []Place {
	t.Helper()
	places, err := s.Allocate(r)
	if err != nil {
		t.Fatal(err)
	}
	return places
}

func used(s *Space) (bytes int64) {
	for _, u := range s.Usage() {
		bytes += u.Used
	}
	return bytes
}

// model is one drive as a flag for each block, with the region records that would be stored.
type model struct {
	taken   []bool
	free    int64
	records map[int64][]byte
}

func (m *model) set(t *testing.T, p Place, taken bool) {
	t.Helper()
	edit, sign := Unmark, int64(1)
	if taken {
		edit, sign = Mark, -1
	}
	for _, e := range p.Extents {
		for b := e.Offset / block; b < (e.Offset+e.Length)/block; b++ {
			if m.taken[b] == taken {
				t.Fatalf("block %d of drive %d is given out twice, or lies outside the data area", b, p.Drive)
			}
			m.taken[b] = taken
		}
		m.free += sign * e.Length
		var err error
		if m.records[e.Region()], err = edit(m.records[e.Region()], e); err != nil {
			t.Fatal(err)
		}
	}
}

// firstFit returns the lowest offset at which length bytes are free inside a region, or -1.
func (m *model) firstFit(length int64) int64 {
	var row int64
	for b, taken := range m.taken {
		if taken || b%regionBlocks == 0 {
			row = 0
		}
		if !taken {
			if row += block; row == length {
				return int64(b+1)*block - length
			}
		}
	}
	return -1
}

func TestAllocatorAgreesWithAModel(t *testing.T) {
	for seed := range uint64(3) {
		rng := rand.New(rand.NewPCG(seed, 0))
		sizes := []int64{40 * mib, 70 * mib, 100*mib + 12288}
		s := newSpace(1, sizes...)
		models := make(map[pool.DriveID]*model)
		var drives []Drive
		for _, u := range s.Usage() {
			m := &model{taken: make([]bool, u.End/block), free: u.End - u.Start, records: make(map[int64][]byte)}
			for b := range u.Start / block {
				m.taken[b] = true
			}
			models[u.ID], drives = m, append(drives, u.Drive)
		}
		var live []Place
		splits, refusals := 0, 0
		for step := range 2000 {
			if len(live) > 0 && rng.IntN(100) < 50 {
				i := rng.IntN(len(live))
				s.Free(live[i])
				models[live[i].Drive].set(t, live[i], false)
				live = slices.Delete(live, i, i+1)
				continue
			}
			shards, length := 1+rng.IntN(3), (1+rng.Int64N(1<<rng.IntN(11)))*block
			fitting := 0
			for _, m := range models {
				if m.free >= length {
					fitting++
				}
			}
			places, err := s.Allocate(request(Journal, shards, length))
			if (fitting < shards) != errors.Is(err, ErrFull) {
				t.Fatalf("seed %d step %d: %d drives have room for %d shards, and the error is %v", seed, step, fitting, shards, err)
			} else if err != nil {
				refusals++
			}
			for i, p := range places {
				m := models[p.Drive]
				want := m.firstFit(length)
				if p.Length() != length || want >= 0 && !slices.Equal(p.Extents, []Extent{{want, length}}) ||
					slices.ContainsFunc(places[:i], func(o Place) bool { return o.Drive == p.Drive }) {
					t.Fatalf("seed %d step %d: %d bytes, which first fit at %d, got %v", seed, step, length, want, places)
				}
				splits += len(p.Extents) - 1
				m.set(t, p, true)
			}
			live = append(live, places...)
		}
		if splits == 0 || refusals == 0 {
			t.Errorf("seed %d made %d splits and %d refusals, so it missed a case", seed, splits, refusals)
		}

		reloaded := New(Config{Parity: 1})
		reloaded.SetDrives(drives)
		for id, m := range models {
			for region, record := range m.records {
				extents, err := Marked(region, record)
				if err := errors.Join(err, reloaded.Claim(Place{id, extents})); err != nil {
					t.Fatal(err)
				}
			}
			if !slices.EqualFunc(allRuns(reloaded.byID[id]), allRuns(s.byID[id]), slices.Equal) || s.byID[id].free.bytes != m.free {
				t.Errorf("seed %d: the records of drive %d don't give back its free map", seed, id)
			}
		}
	}
}

func TestChurnAt85PercentNeverFailsAndKeepsShardsWhole(t *testing.T) {
	const size = 1 << 30
	s := newSpace(2, size, size, size, size, size, size)
	s.Keep(24 * mib)
	rng := rand.New(rand.NewPCG(1, 0))
	var live [][]Place
	var written, held, shards, extents int64
	for written < 10*6*size {
		length := min(1+rng.Int64N(1<<rng.IntN(11)), 257) * block
		width := 6
		if length < 4*block {
			width = 3
		}
		for held > 6*size*85/100 {
			i := rng.IntN(len(live))
			s.Free(live[i]...)
			held -= int64(len(live[i])) * live[i][0].Length()
			live[i], live = live[len(live)-1], live[:len(live)-1]
		}
		places := mustAllocate(t, s, request(Client, width, length))
		for _, p := range places {
			shards, extents = shards+1, extents+int64(len(p.Extents))
		}
		live, held, written = append(live, places), held+int64(width)*length, written+int64(width)*length
	}
	// The cost of an allocation follows the extents that it takes and the runs of their regions.
	if extents > shards+shards/100 {
		t.Errorf("%d shards took %d extents", shards, extents)
	}
	for _, d := range s.drives {
		if most := slices.MaxFunc(allRuns(d), func(a, b runs) int { return len(a) - len(b) }); len(most) > 500 {
			t.Errorf("a region of drive %d has splintered into %d runs", d.ID, len(most))
		}
	}
}

func TestLargeDrivesAreUsableToOver95Percent(t *testing.T) {
	for name, sizes := range map[string][]int64{
		"equal":   {16 << 30, 16 << 30, 16 << 30, 16 << 30, 16 << 30, 16 << 30},
		"unequal": {8 << 30, 8 << 30, 8 << 30, 8 << 30, 16 << 30, 16 << 30, 16 << 30, 16 << 30},
	} {
		s := newSpace(2, sizes...)
		s.Keep(128 * mib)
		var raw, stored int64
		for _, size := range sizes {
			raw += size
		}
		promised := s.Usable("", 2)
		for {
			if _, err := s.Allocate(request(Client, 6, mib+block)); err != nil {
				break
			}
			stored += 4 * mib
		}
		if nominal := raw / 6 * 4; stored < nominal*95/100 || stored > promised {
			t.Errorf("%s: stored %d of a nominal %d, having promised %d", name, stored, nominal, promised)
		}
	}
}

func TestEachPriorityLeavesRoomForTheNext(t *testing.T) {
	s := newSpace(2, slices.Repeat([]int64{256 * mib}, 6)...)
	const keep = 20 * mib
	s.Keep(keep)
	fill := func(p Priority, shards int) (bytes int64) {
		for {
			if _, err := s.Allocate(request(p, shards, 64*block)); errors.Is(err, ErrFull) {
				return bytes
			} else if err != nil {
				t.Fatal(err)
			}
			bytes += 64 * block
		}
	}
	if err := s.Admit(mib); err != nil {
		t.Fatal(err)
	}
	fill(Client, 6)
	if err := s.Admit(mib); !errors.Is(err, ErrFull) {
		t.Errorf("a full pool admits metadata: %v", err)
	}
	if room := fill(Repair, 6); room < 4*mib {
		t.Errorf("repairs have %d bytes on each drive", room)
	}
	var drives []Drive
	for _, u := range s.Usage() {
		u.Writable = u.ID > 2
		drives = append(drives, u.Drive)
	}
	s.SetDrives(drives)
	if room := 2 * fill(Journal, 4); room < keep {
		t.Errorf("with two drives lost the journal has %d bytes of %d", room, keep)
	}
	if _, err := s.Allocate(request(Journal, 5, block)); !errors.Is(err, ErrTooFewDrives) {
		t.Errorf("five shards on four drives: %v", err)
	}
}

func TestFreedSpaceWaitsOnlyForEarlierHolds(t *testing.T) {
	s := newSpace(0, 64*mib)
	first, second := mustAllocate(t, s, request(Client, 1, block)), mustAllocate(t, s, request(Client, 1, 2*block))
	early := s.Hold()
	s.Free(first...)
	late := s.Hold()
	s.Free(second...)
	for i, step := range []struct {
		release func()
		want    int64
	}{{func() {}, 3 * block}, {early.Release, 2 * block}, {late.Release, 0}} {
		if step.release(); used(s) != step.want {
			t.Errorf("step %d: %d bytes are used, want %d", i, used(s), step.want)
		}
	}
}

func TestSpaceCannotBeOwnedOrFreedTwice(t *testing.T) {
	s := New(Config{})
	s.SetDrives([]Drive{{ID: 1, Start: mib, End: 64 * mib, Writable: true}})
	if _, err := s.Allocate(request(Journal, 1, block)); !errors.Is(err, ErrNotLoaded) {
		t.Errorf("allocation before loading: %v", err)
	}
	p := Place{1, []Extent{{2 * mib, mib}}}
	if err := s.Claim(p); err != nil {
		t.Fatal(err)
	}
	for _, e := range []Extent{{3*mib - block, 2 * block}, {0, block}, {64 * mib, block}, {RegionSize - block, 2 * block}, {4*mib + 1, block}} {
		if err := s.Claim(Place{1, []Extent{e}}); !errors.Is(err, ErrInconsistent) {
			t.Errorf("claim %v: %v", e, err)
		}
	}
	for _, record := range [][]byte{{0}, {0, 0}, {0, 1, 0, 1}, {0xff, 0x7f, 1}} {
		if _, err := Marked(0, record); !errors.Is(err, ErrInconsistent) {
			t.Errorf("record %x: %v", record, err)
		}
	}
	s.Free(p)
	defer func() {
		if recover() == nil {
			t.Error("a second free went unnoticed")
		}
	}()
	s.Free(p)
}

func TestOnlyLongQuietRunsAreDiscardedAndNoneIsWrittenMeanwhile(t *testing.T) {
	s := newSpace(0, RegionSize+mib)
	short := mustAllocate(t, s, request(Journal, 1, block))
	mustAllocate(t, s, request(Journal, 1, block))
	long := mustAllocate(t, s, request(Journal, 1, s.Usage()[0].Free))
	s.Free(short[0], long[0])
	for range 3 * quietSweeps {
		s.Free(mustAllocate(t, s, request(Journal, 1, block))...)
		s.Sweep(func(p Place) bool { t.Errorf("%v is discarded while its region is in use", p); return true })
	}
	var discarded []Place
	allocated := make(chan error, 1)
	for range 3 * quietSweeps {
		s.Sweep(func(p Place) bool {
			discarded = append(discarded, p)
			if _, err := s.allocate(request(Journal, 1, mib)); !errors.Is(err, errLent) {
				t.Errorf("allocation in a run under discard: %v", err)
			}
			go func() { _, err := s.Allocate(request(Journal, 1, mib)); allocated <- err }()
			return true
		})
	}
	if !slices.EqualFunc(discarded, long, Place.Equal) {
		t.Fatalf("discarded %v, want %v", discarded, long)
	}
	if err := <-allocated; err != nil {
		t.Errorf("a discard made the pool look full: %v", err)
	}
}

func BenchmarkAllocateAndFree(b *testing.B) {
	s := newSpace(2, slices.Repeat([]int64{1 << 40}, 6)...)
	rng := rand.New(rand.NewPCG(1, 0))
	live := make([][]Place, 50000)
	for b.Loop() {
		i := rng.IntN(len(live))
		s.Free(live[i]...)
		var err error
		if live[i], err = s.Allocate(request(Client, 6, (1+rng.Int64N(1<<rng.IntN(9)))*block)); err != nil {
			b.Fatal(err)
		}
	}
}

func allRuns(d *drive) (all []runs) {
	for region := int64(0); region*RegionSize < d.free.end; region++ {
		all = append(all, *d.free.runs(region))
	}
	return all
}
