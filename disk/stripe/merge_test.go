package stripe

import (
	"bytes"
	"runtime"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// writeTogether writes small stripes that all arrive while the drives are busy, and verifies them.
func (f fixture) writeTogether(count int) {
	const size = 64 << 10
	m := new(merger)
	f.mergers.Store(pool.StandardClass, m)
	m.turns[0].Lock()
	stripes := make([]Stripe, count)
	var writers sync.WaitGroup
	for i := range stripes {
		writers.Go(func() {
			buf := f.buffers.TryGet(size)
			defer buf.Release()
			copy(buf.Bytes(), bytes.Repeat([]byte{byte(i), 1, 2, 3}, size/4))
			var err error
			if stripes[i], err = f.Write(f.Context(), buf, size, usual(), space.Journal); err != nil {
				f.Error(err)
			}
		})
	}
	for waiting := 0; waiting < 6*count; runtime.Gosched() {
		if m.mu.Lock(); m.open != nil {
			waiting = len(m.open.requests)
		}
		m.mu.Unlock()
	}
	m.turns[0].Unlock()
	writers.Wait()
	for i, s := range stripes {
		f.mustLoad(s, bytes.Repeat([]byte{byte(i), 1, 2, 3}, size/4), 0)
	}
}

func TestSmallStripesThatArriveTogetherCostOneWriteADrive(t *testing.T) {
	f := newFixture(t, 6, 64<<20)
	before := f.machine.Drive("d1").Stats().Writes
	if f.writeTogether(6); f.machine.Drive("d1").Stats().Writes != before+1 {
		t.Errorf("six stripes took %d writes", f.machine.Drive("d1").Stats().Writes-before)
	}
	f.writeTogether(20) // more than there is memory to join
}

func TestEveryStripeOfAFailedWriteIsWrittenAgain(t *testing.T) {
	f := newFixture(t, 6, 64<<20)
	f.machine.Drive("d3").Die()
	f.writeTogether(6)
}
