package gate

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

func smallMemory(o *Options) { o.MemoryBytes = 3 << 20 }

// exercise writes and reads back from many goroutines, in calls that span the drives and mix sizes and operations.
func exercise(t *testing.T, q *Queue, drives []device.Device) {
	t.Helper()
	var workers sync.WaitGroup
	for worker := range 8 {
		workers.Go(func() {
			random := rand.New(rand.NewPCG(uint64(worker), 0))
			for range 10 {
				var writes, reads []device.Request
				for _, dev := range drives {
					data := filled(byte(random.Uint32()), []int{1, 1, 3, 17, 300}[random.IntN(5)]*block)
					op := []device.Op{device.Write, device.WriteFlush, device.WriteDurable}[random.IntN(3)]
					writes = append(writes, device.Request{Device: dev, Op: op, Offset: int64(worker) << 21, Data: data})
					reads = append(reads, device.Request{Device: dev, Op: device.Read, Offset: int64(worker) << 21, Data: buffer.Aligned(len(data))})
				}
				if err := errors.Join(q.Do(writes), q.Start(reads).Wait()); err != nil {
					t.Error(err)
					return
				}
				for i := range reads {
					if !bytes.Equal(reads[i].Data, writes[i].Data) {
						t.Errorf("%s returns other bytes than were written", drives[i].Path())
					}
				}
			}
		})
	}
	workers.Wait()
}

func TestConcurrentCallsReadWhatTheyWrote(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "a", "b", "c")
		exercise(g.T, q, []device.Device{g.open(q, "a:/d1"), g.open(q, "a:/d2"), g.open(q, "b:/d1"), g.open(q, "b:/d2"), g.open(q, "c:/d1")})
		synctest.Wait()
		for _, buffers := range g.nodes["b"].gate.buffers[ringLane:] {
			if inUse := buffers.Stats().InUse; inUse != 0 {
				g.Errorf("the idle gate holds %d bytes", inUse)
			}
		}
	}, smallMemory)
}

func TestDrivesAreMadeOpenedAndClosed(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		q, name := g.head("a", 1, node), node+":/new"
		_, err := q.Open(name)
		g.fails(err, fs.ErrNotExist)
		g.must(q.Create(name, 1<<20))
		g.fails(q.Create(name, 1<<20), fs.ErrExist)
		paths, err := q.Paths(node)
		if err != nil || !slices.Equal(paths, append(q.State(node).Paths, name)) || len(paths) != 3 {
			g.Fatalf("paths %v, %v", paths, err)
		}
		dev := g.open(q, name)
		_, err = q.Open(name)
		g.fails(err, device.ErrBusy)
		g.must(q.Do(write(dev, 1)))
		g.must(q.Do(flush(dev)))
		g.must(dev.(device.Partitioned).DropPartitions())
		if extents := dev.(device.Sparse).Allocated(); !slices.Equal(extents, []device.Extent{{Length: block}}) {
			g.Fatalf("allocated: %v", extents)
		}
		g.must(q.Do([]device.Request{{Device: dev, Op: device.Discard, Length: 2 * block}}))
		g.fails(q.Do([]device.Request{{Device: dev, Op: device.Read, Offset: 1 << 20, Data: filled(0, block)}}), device.ErrInvalid)
		want := device.Stats{Writes: 1, WrittenBytes: block, Flushes: 1, Discards: 1, DiscardedBytes: 2 * block, Errors: 1}
		if dev.Path() != name || dev.Size() != 1<<20 || dev.Stats() != want || g.drive(name).Stats().Discards != 1 || !dev.Claimed() {
			g.Fatalf("%s has %d bytes and %+v", dev.Path(), dev.Size(), dev.Stats())
		}
		g.must(dev.Close())
		g.must(q.Do(read(g.open(q, name))))
		g.fails(q.Do(read(dev)), device.ErrGone)
		synctest.Wait()
		if dev.Claimed() {
			g.Fatal("the closed drive is still claimed")
		}
		_, err = q.Open("c:/d1")
		g.fails(err, device.ErrUnreachable)
	})
}

func TestFailuresKeepTheirMeaning(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		q := g.head("a", 1, node)
		dev, drive := g.open(q, node+":/d1"), g.drive(node+":/d1")
		kinds := []error{device.ErrNoSpace, device.ErrTimeout, device.ErrHung, device.ErrBusy, fs.ErrPermission, syscall.EIO}
		for _, cause := range kinds {
			drive.Intercept(func(device.Request) error { return cause })
			err := q.Do(write(dev, 1))
			for _, kind := range append(kinds, device.ErrGone, device.ErrUnreachable) {
				if errors.Is(err, kind) != errors.Is(cause, kind) {
					g.Errorf("%v has become %v, which differs in being %v", cause, err, kind)
				}
			}
			if want := "write " + node + ":/d1 at 0: " + cause.Error(); err.Error() != want {
				g.Errorf("got %q, want %q", err, want)
			}
		}
	})
}

func TestAnsweredWritesSurviveAPowerCut(t *testing.T) {
	for _, noFlush := range []bool{false, true} {
		onBothPaths(t, func(g *grid, node string) {
			q, name := g.head("a", 1, node), node+":/d1"
			dev := g.open(q, name)
			const blocks = 96
			for i := range int64(blocks) {
				op := []device.Op{device.WriteDurable, device.WriteFlush, device.Write}[i*3/blocks]
				g.must(q.Do([]device.Request{{Device: dev, Op: op, Offset: i * block, Data: filled(7, block)}}))
			}
			g.powerCycle(node)
			kept := make([]byte, blocks*block)
			g.drive(name).Peek(kept, 0)
			if whole := bytes.Equal(kept, filled(7, len(kept))); whole == noFlush {
				g.Fatalf("with NoFlush %t, all was kept: %t", noFlush, whole)
			}
		}, func(o *Options) { o.Defects.NoFlush = noFlush })
	}
}

func TestOpeningMakesTheCacheDurable(t *testing.T) {
	inGrid(t, func(g *grid) {
		machine := g.nodes["b"].machine
		dev, err := machine.Open("/d1")
		g.must(err)
		g.must(machine.Do([]device.Request{{Device: dev, Op: device.Write, Data: filled(7, 64*block)}}))
		machine.KillProcess()
		g.open(g.head("a", 1, "b"), "b:/d1")
		g.powerCycle("b")
		kept := make([]byte, 64*block)
		g.drive("b:/d1").Peek(kept, 0)
		if !bytes.Equal(kept, filled(7, len(kept))) {
			g.Fatal("what the head could read was lost")
		}
	})
}

// slowFlushes delays the flushes of a queue without holding up its writes.
type slowFlushes struct{ device.Queue }

func (s slowFlushes) Do(requests []device.Request) error {
	if requests[0].Op == device.Flush {
		time.Sleep(10 * time.Millisecond)
	}
	return s.Queue.Do(requests)
}

func TestWritesShareFlushesAndTheirFailure(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		q := g.head("a", 1, node)
		dev, drive := g.open(q, node+":/d1"), g.drive(node+":/d1")
		writeAll := func() (outcomes []error) {
			var calls []device.Pending
			for range 20 {
				calls = append(calls, started(q, write(dev, 1)))
			}
			for _, c := range calls {
				outcomes = append(outcomes, c.Wait())
			}
			return outcomes
		}
		before := drive.Stats().Flushes
		g.must(errors.Join(writeAll()...))
		if flushes := drive.Stats().Flushes - before; flushes != 2 {
			g.Fatalf("%d flushes, want one for the first write and one for the rest", flushes)
		}

		// The first flush may have dropped the writes that wait for the second.
		var failure error = syscall.EIO
		drive.Intercept(func(r device.Request) (err error) {
			if r.Op == device.Flush {
				err, failure = failure, nil
			}
			return err
		})
		for _, err := range writeAll() {
			g.fails(err, syscall.EIO)
		}
		g.must(q.Do(write(dev, 2)))
	}, func(o *Options) { o.Queue = slowFlushes{o.Queue} })
}

func TestHungDriveDelaysOnlyItself(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		q := g.head("a", 1, node)
		hung, sound := g.open(q, node+":/d1"), g.open(q, node+":/d2")
		g.drive(node + ":/d1").Stall()
		var flood []device.Request
		for range 64 { // more than the gate's memory
			flood = append(flood, device.Request{Device: hung, Op: device.Write, Data: filled(1, 64<<10)}, device.Request{Device: hung, Op: device.Read, Data: filled(0, 64<<10)})
		}
		held := started(q, flood)
		began := time.Now()
		g.must(errors.Join(q.Do(write(sound, 2)), q.Do(read(sound))))
		if waited := time.Since(began); waited > 0 {
			g.Fatalf("the sound drive waited for %v", waited)
		}

		time.Sleep(10 * time.Second)
		if timing := hung.TakeTiming(); timing.Silent < 9*time.Second || timing.Unheard || !q.State(node).Connected {
			g.Fatalf("timing %+v, node %+v", timing, q.State(node))
		}
		hung.Abandon()
		g.fails(held.Wait(), device.ErrTimeout)
		g.fails(q.Do(read(hung)), device.ErrHung)
		g.must(hung.Close())
		_, err := q.Open(node + ":/d1")
		g.fails(err, device.ErrBusy)
		if !hung.Claimed() {
			g.Fatal("the drive has requests, and isn't claimed")
		}
		g.drive(node + ":/d1").Resume()
		time.Sleep(time.Second)
		if hung.Claimed() {
			g.Fatal("the drive has answered, and is still claimed")
		}
		g.must(q.Do(read(g.open(q, node+":/d1"))))
	}, smallMemory)
}

func TestOpeningAHungDriveTimesOut(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		q := g.head("a", 1, node)
		g.drive(node + ":/d1").Stall()
		_, err := q.Open(node + ":/d1")
		g.fails(err, device.ErrTimeout)
		g.drive(node + ":/d1").Resume()
		g.must(q.Do(read(g.open(q, node+":/d1"))))
	})
}

func TestAbandonedReadLeavesItsBufferAlone(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "b")
		dev := g.open(q, "b:/d1")
		g.must(q.Do(write(dev, 7)))
		g.drive("b:/d1").Stall()
		hedged, plain := read(dev), read(dev)
		hedged[0].Hedged = true
		first, second := started(q, hedged), started(q, plain)
		dev.AbandonHedged()
		if err := first.Wait(); !device.Hedged(err) {
			g.Fatalf("the hedged read ended with %v", err)
		}
		g.drive("b:/d1").Resume()
		g.must(second.Wait())
		synctest.Wait()
		if hedged[0].Data[0] != 0 || plain[0].Data[0] != 7 || dev.Stats().Errors != 0 {
			g.Fatalf("the reads have %d and %d, with %+v", hedged[0].Data[0], plain[0].Data[0], dev.Stats())
		}
	})
}

func TestTimingIsTheDrivesAndNotTheNetworks(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "b")
		dev := g.open(q, "b:/d1")
		g.drive("b:/d1").SetDelay(func(device.Op) time.Duration { return 5 * time.Millisecond })
		g.network.Partition("a", "b")
		delayed := q.Start(read(dev))
		time.Sleep(time.Second)
		if timing := dev.TakeTiming(); timing.Waiting != 0 {
			g.Fatalf("the drive has kept a request that it never got for %v", timing.Waiting)
		}
		g.network.HealAll()
		g.must(delayed.Wait())
		time.Sleep(time.Second)
		if timing := dev.TakeTiming(); timing.Ended[device.Read].Count != 1 || timing.Longest != 5*time.Millisecond || timing.Waiting != 0 {
			g.Fatalf("timing %+v", timing)
		}
		if timing := dev.TakeTiming(); timing != (device.Timing{}) {
			g.Fatalf("the second timing is %+v", timing)
		}
	})
}

func TestPoolFaultsAHungDriveOfAnotherNode(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "a", "b", "c")
		paths := slices.Concat(q.State("a").Paths, q.State("b").Paths, q.State("c").Paths)
		format := pool.FormatOptions{Parity: 2, RingSize: 1 << 20}
		for _, path := range paths {
			format.Drives = append(format.Drives, pool.NewDrive{Path: path})
		}
		g.must(pool.Format(q, format))
		p, err := pool.Open(pool.Options{Queue: q, Paths: paths})
		g.must(err)
		defer p.Close()
		drives := p.Drives()
		hung := drives[slices.IndexFunc(drives, func(d *pool.Drive) bool { return d.Path() == "b:/d2" })]
		g.drive("b:/d2").Stall()
		began := time.Now()
		g.fails(p.Do(read(hung.Device())), device.ErrTimeout)
		if waited := time.Since(began); waited > 4*time.Second {
			g.Errorf("the read waited for %v", waited)
		}
		for _, d := range drives {
			if d.Up() == (d == hung) || d.Slow() != nil {
				g.Errorf("%s: up %t, slow %v", d.Path(), d.Up(), d.Slow())
			}
		}
		g.drive("b:/d2").Resume()
		g.must(p.Recall(g.Context(), hung))
	})
}

func TestManyExtentsAreJoined(t *testing.T) {
	var extents []device.Extent
	for i := range int64(2*maxExtents + 1) {
		extents = append(extents, device.Extent{Offset: 2 * i * block, Length: block})
	}
	joined := coarsen(extents)
	if last := joined[len(joined)-1]; len(joined) > maxExtents || joined[0] != (device.Extent{Length: 5 * block}) || last.Offset+last.Length != (4*maxExtents+1)*block {
		t.Fatalf("%d extents, from %v to %v", len(joined), joined[0], last)
	}
}
