package filelock

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"
)

func ranged(owner, start, end uint64, mode Mode) Lock {
	return Lock{Owner: Owner{ID: owner}, Handle: owner, Start: start, End: end, Mode: mode}
}

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

// waitInBackground returns once the request is asleep.
func waitInBackground(table *Table, cancel chan struct{}, inode uint64, want Lock) chan error {
	sleepers := func() int {
		table.mu.Lock()
		defer table.mu.Unlock()
		return len(table.waiting)
	}
	before, done := sleepers(), make(chan error, 1)
	go func() { done <- table.Wait(cancel, inode, want) }()
	for sleepers() == before && len(done) == 0 {
		runtime.Gosched()
	}
	return done
}

func TestRangesBehaveLikeALockOnEachByte(t *testing.T) {
	const owners, size = 3, 24
	random := rand.New(rand.NewPCG(1, 1))
	var table Table
	var model [owners][size]Mode
	for step := range 20000 {
		owner, start := random.Uint64N(owners), random.Uint64N(size)
		want := ranged(owner, start, start+random.Uint64N(min(size-start, 8)), Mode(random.IntN(3)))
		var refusal error
		for other := range uint64(owners) {
			for _, held := range model[other][want.Start : want.End+1] {
				if other != owner && held != Unlocked && want.Mode != Unlocked && max(held, want.Mode) == Exclusive {
					refusal = ErrHeld
				}
			}
		}
		if err := table.Try(1, want); !errors.Is(err, refusal) {
			t.Fatalf("step %d: %+v gave %v, want %v", step, want, err, refusal)
		}
		for at := want.Start; refusal == nil && at <= want.End; at++ {
			model[owner][at] = want.Mode
		}
	}
}

func TestNeighbouringRangesOfOneOwnerMerge(t *testing.T) {
	var table Table
	for _, start := range []uint64{0, 20, 10} {
		expect(t, table.Try(1, ranged(1, start, start+9, Exclusive)), nil)
	}
	if held, _ := table.Conflict(1, ranged(2, 15, 15, Shared)); held.Start != 0 || held.End != 29 {
		t.Fatalf("the lock covers %d to %d, want 0 to 29", held.Start, held.End)
	}
}

func TestFlockAndRangeLocksIgnoreEachOther(t *testing.T) {
	var table Table
	whole := Lock{Owner: Owner{ID: 1, Flock: true}, End: 1<<63 - 1, Mode: Exclusive}
	expect(t, table.Try(1, whole), nil)
	expect(t, table.Try(1, ranged(2, 0, 9, Exclusive)), nil)
	whole.Owner.Mount = 2
	expect(t, table.Try(1, whole), ErrHeld)
}

func TestTwoFlockUpgradesBothFinish(t *testing.T) {
	var table Table
	flock := func(owner uint64, mode Mode) Lock {
		return Lock{Owner: Owner{ID: owner, Flock: true}, Handle: owner, End: 1<<63 - 1, Mode: mode}
	}
	expect(t, table.Try(1, flock(1, Shared)), nil)
	expect(t, table.Try(1, flock(2, Shared)), nil)
	first := waitInBackground(&table, nil, 1, flock(1, Exclusive))
	expect(t, table.Wait(nil, 1, flock(2, Exclusive)), nil)
	table.ReleaseHandle(1, 2)
	expect(t, <-first, nil)
}

func TestAWaitEndsOnReleaseOrInterrupt(t *testing.T) {
	var table Table
	expect(t, table.Try(1, ranged(1, 0, 9, Exclusive)), nil)
	cancel := make(chan struct{})
	interrupted := waitInBackground(&table, cancel, 1, ranged(2, 0, 0, Shared))
	patient := waitInBackground(&table, nil, 1, ranged(3, 5, 5, Shared))
	close(cancel)
	expect(t, <-interrupted, ErrInterrupted)
	table.ReleaseOwner(1, Owner{ID: 1})
	expect(t, <-patient, nil)
}

func TestACycleOfWaitersIsRefused(t *testing.T) {
	var table Table
	for owner := range uint64(3) {
		expect(t, table.Try(owner, ranged(owner, 0, 0, Exclusive)), nil)
	}
	first := waitInBackground(&table, nil, 1, ranged(0, 0, 0, Exclusive))
	second := waitInBackground(&table, nil, 2, ranged(1, 0, 0, Exclusive))
	expect(t, table.Wait(nil, 0, ranged(2, 0, 0, Exclusive)), ErrDeadlock)
	table.ReleaseHandle(2, 2)
	expect(t, <-second, nil)
	table.ReleaseHandle(1, 1)
	expect(t, <-first, nil)
}

func TestTheNumberOfRangesIsLimited(t *testing.T) {
	var table Table
	var full []Lock
	for n := range uint64(MaxPerFile) {
		full = append(full, ranged(1, 2*n, 2*n, Shared))
	}
	table.replace(1, full)
	expect(t, table.Try(1, ranged(1, 1<<40, 1<<40, Shared)), ErrTooMany)
	expect(t, table.Try(1, ranged(1, 0, 0, Unlocked)), nil)
	expect(t, table.Try(1, ranged(1, 1<<40, 1<<40, Shared)), nil)
}
