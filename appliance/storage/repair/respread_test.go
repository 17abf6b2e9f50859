package repair_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/device"
)

func TestARespreadYieldsToClientsAndGoesOnFromItsPlace(t *testing.T) {
	f := newFixture(t)
	var rests atomic.Int64
	f.Repair.OnRest(func(ctx context.Context, _ time.Duration) {
		if f.Stripe(f.written[40]).Parity() == 1 { // the second batch is done
			rests.Add(1)
			<-ctx.Done()
		}
	})
	f.machine.Drive("d1").Intercept(func(device.Request) error { return f.Store.ViewNoWait(func(*store.Tx) error { return nil }) })
	_, err := f.Repair.StartRespread(t.Context(), 1)
	f.Must(err)
	f.Eventually("it rests", func() bool { return rests.Load() > 0 })
	f.machine.Drive("d1").Intercept(nil)

	f.Must(f.Close())
	f.Restart()
	if place, first := f.Repair.SavedPlace(), f.written[31].ID; place != uint64(first) {
		t.Fatalf("it goes on after chunk %d, and its first batch ended with %d", place, first)
	}
	f.Eventually("it has ended by itself", func() bool { return f.Stripe(f.written[99]).Parity() == 1 && len(f.Repair.Jobs()) == 0 })
	f.MustRead(f.written...)
	f.MustNotLeak()
}
