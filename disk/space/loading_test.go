package space_test

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// halfLoaded returns two nodes with a drive of two regions each, of which the first is withheld.
func halfLoaded() (*space.Space, space.Request) {
	s := space.New(space.Config{Parity: 1, Grid: true})
	s.SetDrives([]space.Drive{
		{ID: 1, Domain: "a", End: 2 * space.RegionSize, Writable: true},
		{ID: 2, Domain: "b", End: 2 * space.RegionSize, Writable: true},
	})
	s.BeginLoading(map[pool.DriveID]int64{1: 1, 2: 1})
	return s, space.Request{Lengths: []int64{space.RegionSize, space.RegionSize}, Priority: space.Journal, Parity: 1}
}

func TestAllocationBeginsBeyondTheRegionsThatAreStillToBeClaimed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, request := halfLoaded()
		if places, err := s.Allocate(request); err != nil || places[0].Extents[0].Offset != space.RegionSize {
			t.Fatal(places, err)
		}
		second := make(chan error, 1)
		go func() {
			_, err := s.Allocate(request)
			second <- err
		}()
		// A chunk is deleted before the loading has come to its region.
		deleted := space.Place{Drive: 1, Extents: []space.Extent{{Length: 4096}}}
		s.Free(deleted)
		synctest.Wait()
		if len(second) > 0 {
			t.Fatal("it did not wait: ", <-second)
		}
		if err := s.Claim(deleted); err != nil {
			t.Fatal(err)
		}
		s.Loaded()
		if err := <-second; err != nil {
			t.Fatal(err)
		}
		for _, u := range s.Usage() {
			if u.Free != 0 {
				t.Fatalf("%+v", u)
			}
		}
	})
}

func TestRegionsThatCouldNotBeLoadedAreNeverAllocated(t *testing.T) {
	s, request := halfLoaded()
	s.LoadFailed(space.ErrInconsistent)
	if _, err := s.Allocate(request); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Allocate(request); !errors.Is(err, space.ErrInconsistent) || errors.Is(err, space.ErrFull) {
		t.Fatal(err)
	}
}
