package filelock

import (
	"slices"
	"testing"
)

func ofMount(mount, start, end uint64, mode Mode) Lock {
	lock := ranged(mount, start, end, mode)
	lock.Owner.Mount = mount
	return lock
}

func TestAMountsLimitCountsItsRangesInAllFiles(t *testing.T) {
	var table Table
	room := func(want int) {
		t.Helper()
		if got := table.Room(1); got != want {
			t.Fatalf("there is room for %d locks, want %d", got, want)
		}
	}
	table.Limit(1, 2)
	expect(t, table.Try(1, ofMount(1, 0, 9, Exclusive)), nil)
	expect(t, table.Try(2, ofMount(1, 0, 9, Shared)), nil)
	expect(t, table.Try(3, ofMount(1, 0, 9, Shared)), ErrTooMany)
	expect(t, table.Try(1, ofMount(1, 4, 5, Unlocked)), ErrTooMany) // that would split a range
	expect(t, table.Try(1, ofMount(1, 10, 19, Exclusive)), nil)     // it merges
	expect(t, table.Try(2, ofMount(2, 0, 9, Shared)), nil)
	room(0)
	table.ReleaseHandle(2, 1)
	room(1)
	expect(t, table.Reclaim(1, 1, []Lock{ofMount(1, 0, 0, Shared), ofMount(1, 2, 2, Shared), ofMount(1, 4, 4, Shared)}), ErrTooMany)
	expect(t, table.Reclaim(1, 1, []Lock{ofMount(1, 0, 0, Shared), ofMount(1, 2, 2, Shared)}), nil)
	room(0)
	table.ReleaseOwner(1, ofMount(1, 0, 0, Shared).Owner)
	room(2)
	table.Limit(1, 0)
	for inode := range uint64(3) {
		expect(t, table.Try(inode, ofMount(1, 20, 29, Exclusive)), nil)
	}
}

func TestAReclaimReplacesOneMountsLocksOrChangesNothing(t *testing.T) {
	var table Table
	held := func(want ...Lock) {
		t.Helper()
		if got := table.Held(1); !slices.Equal(got, want) {
			t.Fatalf("the locks are %v, want %v", got, want)
		}
	}
	own, other, reclaimed := ofMount(1, 0, 9, Exclusive), ofMount(2, 10, 19, Shared), ofMount(1, 15, 29, Shared)
	expect(t, table.Try(1, own), nil)
	expect(t, table.Try(1, other), nil)
	expect(t, table.Reclaim(1, 1, []Lock{reclaimed, ofMount(1, 10, 10, Exclusive)}), ErrHeld)
	held(own, other)

	waiter := ofMount(3, 0, 9, Exclusive)
	granted := waitInBackground(&table, nil, 1, waiter)
	expect(t, table.Reclaim(1, 1, []Lock{reclaimed}), nil)
	expect(t, <-granted, nil)
	held(other, reclaimed, waiter)
	expect(t, table.Reclaim(1, 1, nil), nil)
	held(other, waiter)
}
