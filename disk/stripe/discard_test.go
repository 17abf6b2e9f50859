package stripe

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestFreedSpaceIsDiscardedWithinSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 6, 32<<20)
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go f.Discard(ctx)
		freed, _ := f.write(2 << 20)
		kept, data := f.write(100000)
		held := func() (bytes int64) {
			for _, path := range f.machine.Paths() {
				for _, e := range f.machine.Drive(path).Written() {
					bytes += e.Length
				}
			}
			return bytes
		}
		before := held()
		f.Free(freed, freed.All())
		time.Sleep(9 * time.Second)
		if given := before - held(); given != freed.Bytes(freed.All()) {
			t.Errorf("the drives gave up %d bytes", given)
		}
		f.mustLoad(kept, data, 0)
	})
}
