package host_test

import (
	"errors"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/fusetest"
	"github.com/basaltstore/basalt/disk/device/host"
)

func TestADriveThatBlocksItsCallerHoldsUpNoOtherAndCanBeAbandoned(t *testing.T) {
	inBothModes(t, func(t *testing.T, queue *host.Queue) {
		image := fusetest.New(t, mib)
		path := image.Path
		image.Hang()
		held, sound := open(t, queue, path), newImage(t, queue, t.TempDir(), mib)
		hedged := queue.Start([]device.Request{{Device: held, Op: device.Read, Hedged: true, Data: buffer.Aligned(4096)}})
		for image.Requests() == 0 {
			time.Sleep(time.Millisecond)
		}
		write := queue.Start([]device.Request{{Device: held, Op: device.Write, Offset: 4096, Data: buffer.Aligned(4096)}})
		must(t, queue.Do([]device.Request{{Device: sound, Op: device.WriteFlush, Data: buffer.Aligned(4096)}}))
		if a, b := held.TakeTiming(), sound.TakeTiming(); a.Waiting == 0 || a.Count() != 0 || b.Waiting != 0 || b.Ended[device.Flush].Count != 1 {
			t.Errorf("the timings are %+v and %+v", a, b)
		}

		held.AbandonHedged()
		read, ok := errors.AsType[*device.AbandonedError](hedged.Wait())
		if !ok || !read.Hedged || held.Stats().Errors != 0 {
			t.Fatalf("the read's outcome is %v, and the drive has %d errors", read, held.Stats().Errors)
		}
		held.Abandon()
		if err := write.Wait(); !errors.Is(err, device.ErrTimeout) || device.Hedged(err) {
			t.Fatalf("the write's outcome is %v", err)
		}
		must(t, held.Close())
		select {
		case <-read.Ended:
			t.Error("the read's buffer is called free while the drive has it")
		default:
		}
		if _, err := queue.Open(path); !errors.Is(err, device.ErrBusy) {
			t.Errorf("opening it with a write under way: %v", err)
		}
		image.Resume()
		<-read.Ended
		awaitRelease(t, queue, path)
	})
}
