package device_test

import (
	"errors"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

func TestAQuarantineLastsUntilTheLastOfSeveralCallsHasEnded(t *testing.T) {
	for early := range 2 {
		synctest.Test(t, func(t *testing.T) {
			pool := buffer.NewPool(8 << 20)
			defer pool.Close()
			b, err := pool.Get(t.Context(), 4<<20)
			if err != nil {
				t.Fatal(err)
			}
			memory, ends := b.Bytes(), []chan struct{}{make(chan struct{}), make(chan struct{})}
			defer close(ends[1-early])
			device.Quarantine(errors.Join(device.ErrGone, &device.AbandonedError{Ended: ends[0]}, &device.AbandonedError{Ended: ends[1]}), b)
			b.Release()
			close(ends[early])
			synctest.Wait()
			if err := unix.Msync(memory, unix.MS_ASYNC); err != nil {
				t.Fatalf("the addresses were given up while a drive may use them: %v", err)
			}
		})
	}
}
