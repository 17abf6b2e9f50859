package space_test

import (
	"fmt"
	"maps"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

const manyNodes, drivesPerNode, shard = 30, 24, 256 << 10

// largeGrid returns 30 nodes of 24 drives of 16 TiB, in so many sites or in none.
func largeGrid(sites int) (*space.Space, []space.Drive) {
	var drives []space.Drive
	for i := range manyNodes * drivesPerNode {
		d := space.Drive{ID: pool.DriveID(i + 1), Class: "c", End: 16 << 40, Writable: true, Node: fmt.Sprint("n", i/drivesPerNode)}
		if d.Domain = pool.Domain(d.Node); sites > 0 {
			d.Site = fmt.Sprint("s", i/drivesPerNode%sites)
			d.Domain = pool.Domain(d.Site)
		}
		drives = append(drives, d)
	}
	s := space.New(space.Config{Parity: 2, JournalClass: "c", Grid: true})
	s.SetDrives(drives)
	return s, drives
}

// place allocates shards beside others, and returns the drives of them all.
func place(t testing.TB, s *space.Space, class string, shards int, beside ...pool.DriveID) []pool.DriveID {
	t.Helper()
	places, err := s.Allocate(space.Request{Class: class, Lengths: slices.Repeat([]int64{shard}, shards), Parity: 2, Beside: beside})
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range places {
		beside = append(beside, p.Drive)
	}
	return beside
}

func mostInADomain(drives []space.Drive, stripe []pool.DriveID) int {
	held := map[pool.Domain]int{}
	for _, id := range stripe {
		held[drives[id-1].Domain]++
	}
	return slices.Max(slices.Collect(maps.Values(held)))
}

func TestThirtyNodesFillEvenlyAndShareTheWorkOfARebuild(t *testing.T) {
	const shardsPerDrive = 24
	for sites, width := range map[int]int{0: 18, 3: 6} {
		s, drives := largeGrid(sites)
		s.Loaded()
		if got := min(s.Width("c", 2), 18); got != width {
			t.Fatalf("%d sites: stripes have %d shards", sites, got)
		}
		stripes := make([][]pool.DriveID, shardsPerDrive*len(drives)/width)
		for i := range stripes {
			stripes[i] = place(t, s, "c", width)
		}
		for _, u := range s.Usage() {
			if held := u.Used / shard; held < shardsPerDrive-10 || held > shardsPerDrive+10 {
				t.Errorf("%d sites: drive %d has %d shards", sites, u.ID, held)
			}
		}

		lost := func(id pool.DriveID) bool { return id <= drivesPerNode }
		for i := range drivesPerNode {
			drives[i].Writable, drives[i].Leaving = false, true
		}
		s.SetDrives(drives)
		read, written, partners := map[pool.DriveID]int{}, map[pool.DriveID]int{}, map[pool.DriveID]bool{}
		for _, before := range stripes {
			left := slices.DeleteFunc(slices.Clone(before), lost)
			after := left
			if len(left) < width {
				after = place(t, s, "c", width-len(left), left...)
			}
			if mostInADomain(drives, before) > 2 || mostInADomain(drives, after) > 2 {
				t.Fatalf("%d sites: %v became %v", sites, before, after)
			}
			for i, id := range after {
				switch {
				case i >= len(left):
					written[id]++
				case len(left) < width:
					read[id]++
					partners[id] = partners[id] || slices.Contains(before, 1)
				}
			}
		}
		maps.DeleteFunc(partners, func(_ pool.DriveID, is bool) bool { return !is })
		// With sites, only the 216 other drives of the node's own site can take its shards.
		if len(read) < 400 || len(written) < 120 || len(partners) < 5*width || slices.Max(slices.Collect(maps.Values(written))) > shardsPerDrive/2+2 {
			t.Errorf("%d sites: the node's rebuild reads %d drives and writes %v, and one drive's reads %d", sites, len(read), written, len(partners))
		}
	}
}

func TestCopiesThatNameTheirSitesUseThemAll(t *testing.T) {
	s, drives := largeGrid(5)
	s.Loaded()
	for named, want := range map[string][]string{"s0,s2,s4": {"s0", "s2", "s4"}, "s1": {"s1", "s1", "s1"}} {
		class := space.Within("c", named)
		stripe := place(t, s, class, 3)
		var sites []string
		for _, id := range stripe {
			sites = append(sites, drives[id-1].Site)
		}
		rule := s.Rule(class, 2)
		if slices.Sort(sites); !slices.Equal(sites, want) || !rule.Allows(stripe) || rule.OneSite != (named == "s1") {
			t.Errorf("%s: the copies are in %v", named, sites)
		}
		if outsider := pool.DriveID(3*drivesPerNode + 1); rule.Allows([]pool.DriveID{outsider}) {
			t.Errorf("%s: a drive of s3 is allowed", named)
		}
	}
}

func TestAPoolThatWasOnceFullAllocatesLongBeforeItIsLoaded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		s, drives := largeGrid(0)
		ends := map[pool.DriveID]int64{}
		for _, d := range drives {
			ends[d.ID] = d.End / space.RegionSize
		}
		s.BeginLoading(ends)
		if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 64<<20 {
			t.Errorf("opening 11 PiB took %d bytes of memory", after.TotalAlloc-before.TotalAlloc)
		}
		var places []space.Place
		var err error
		go func() {
			places, err = s.Allocate(space.Request{Class: "c", Lengths: []int64{shard, shard, shard}, Parity: 2})
		}()
		var loadedFrom int64
		// Clients must leave a 256th of each drive, so a little more than that has to be known as free.
		for range 5 {
			if synctest.Wait(); places != nil || err != nil {
				t.Fatal("it did not wait: ", err)
			}
			loadedFrom = s.NextToLoad()[1]
			s.LoadedNext()
		}
		if synctest.Wait(); err != nil || len(places) != 3 || places[0].Extents[0].Region() != loadedFrom {
			t.Fatal(places, err)
		}
	})
}

func BenchmarkAllocationAmong720Drives(b *testing.B) {
	s, _ := largeGrid(0)
	s.Loaded()
	for b.Loop() {
		if err := s.Admit(1000); err != nil {
			b.Fatal(err)
		}
		place(b, s, "c", min(s.Width("c", 2), 18))
	}
}
