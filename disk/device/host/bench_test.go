package host_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/looptest"
)

func BenchmarkSmallRequests(b *testing.B) {
	for _, load := range []struct {
		name            string
		op              device.Op
		callers, drives int
		busy            bool
	}{
		{"read/alone", device.Read, 1, 1, false},
		{"read/32-callers", device.Read, 32, 1, false},
		{"read/busy-cores", device.Read, 1, 1, true},
		{"durable-on-3/alone", device.WriteDurable, 1, 3, false},
		{"durable-on-3/busy-cores", device.WriteDurable, 1, 3, true},
		{"write-flush-on-3/alone", device.WriteFlush, 1, 3, false},
	} {
		for _, mode := range []host.Mode{host.Uring, host.Sync} {
			b.Run(fmt.Sprintf("%s/%s", load.name, mode), func(b *testing.B) {
				queue, drives := filledLoops(b, mode, load.drives)
				if load.busy {
					occupyCores(b)
				}
				var callers sync.WaitGroup
				before := processorTime()
				b.ReportAllocs()
				b.ResetTimer()
				for range load.callers {
					callers.Go(func() { issue(b, queue, drives, load.op, b.N/load.callers) })
				}
				callers.Wait()
				b.ReportMetric(float64(processorTime()-before)/float64(b.N), "cpu-ns/op")
			})
		}
	}
}

const benchmarkBlocks = 1024

func filledLoops(b *testing.B, mode host.Mode, count int) (device.Queue, []device.Device) {
	queue := newQueue(b, host.Options{Mode: mode})
	data := buffer.Aligned(benchmarkBlocks * device.BlockSize)
	drives := make([]device.Device, count)
	for i := range drives {
		drives[i] = open(b, queue, looptest.New(b, int64(len(data)), 512).Path)
		must(b, queue.Do([]device.Request{{Device: drives[i], Op: device.WriteFlush, Data: data}}))
	}
	return queue, drives
}

func issue(b *testing.B, queue device.Queue, drives []device.Device, op device.Op, times int) {
	data := buffer.Aligned(device.BlockSize)
	requests := make([]device.Request, len(drives))
	for range times {
		for i, drive := range drives {
			requests[i] = device.Request{Device: drive, Op: op, Data: data, Offset: rand.Int64N(benchmarkBlocks) * device.BlockSize}
		}
		if err := queue.Do(requests); err != nil {
			b.Error(err)
			return
		}
	}
}

// occupyCores keeps every processor busy with goroutines that never block.
func occupyCores(b *testing.B) {
	var stop atomic.Bool
	var spinners sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		spinners.Go(func() {
			for !stop.Load() {
				continue
			}
		})
	}
	b.Cleanup(func() {
		stop.Store(true)
		spinners.Wait()
	})
}

func processorTime() int64 {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage)
	return usage.Utime.Nano() + usage.Stime.Nano()
}
