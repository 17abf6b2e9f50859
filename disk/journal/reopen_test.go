package journal_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

func TestAJournalThatFailedOnAFullHostAsksToBeReopenedOnceThereIsRoom(t *testing.T) {
	for name, full := range map[string]func(*fixture, device.Request) bool{
		"every write": func(_ *fixture, r device.Request) bool { return r.Op.Writes() },
		"the ring": func(f *fixture, r device.Request) bool {
			return r.Op.Writes() && r.Offset >= f.pool.Ring().Start && r.Offset < f.pool.Ring().End
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { failAndReopen(t, full) })
		})
	}
}

func failAndReopen(t *testing.T, full func(*fixture, device.Request) bool) {
	t.Helper()
	f := newFixture(t, 1)
	f.append(2, 100)
	for _, path := range f.machine.Paths() {
		f.machine.Drive(path).Intercept(func(r device.Request) error {
			if full(f, r) {
				return device.ErrNoSpace
			}
			return nil
		})
	}
	if err := f.start(100, pool.Set{})(); !errors.Is(err, device.ErrNoSpace) {
		t.Fatalf("the record's outcome is %v", err)
	}
	asksWithinAMinute := func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		return f.AwaitReopening(ctx)
	}
	if asksWithinAMinute() || f.pool.Health() != pool.OK {
		t.Fatalf("it asks while the host is full, or the pool is %s", f.pool.Health())
	}
	for _, path := range f.machine.Paths() {
		f.machine.Drive(path).Intercept(nil)
	}
	if !asksWithinAMinute() {
		t.Fatal("it doesn't ask although there is room")
	}
	must(t, errors.Join(f.close(), f.open(pool.Options{}), f.verify()))
	f.append(1, 100)
}
