package pool

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// watchInterval is the time between two looks at the drives.
const watchInterval = 200 * time.Millisecond

// watcher finds the drives that hang or are slow. It judges each against its
// peers, the other drives of its class, so that what delays them all (load,
// spinning up, a busy host) is held against none. It only reads figures that the
// queue keeps anyway, and sends requests of its own only while it has a suspect.
//
// One goroutine runs it, and never waits for a drive.
type watcher struct {
	pool    *Pool
	cases   map[*Drive]*observed
	ticks   int
	stop    context.CancelFunc
	running sync.WaitGroup // that goroutine and the probes
}

// observed is what the watcher knows of a drive since it came up.
type observed struct {
	drive   *Drive
	device  device.Device
	timing  device.Timing // of the last tick
	probing atomic.Bool
	wait    wait
	pace    pace
	// class has the drives of its class that were up at the last tick, and index is its own place there.
	class []*observed
	index int
}

func (p *Pool) startWatching() {
	w := &watcher{pool: p, cases: make(map[*Drive]*observed)}
	var ctx context.Context
	ctx, w.stop = context.WithCancel(context.Background())
	p.watcher = w
	w.running.Go(func() {
		clock := time.NewTicker(watchInterval)
		defer clock.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-clock.C:
				w.tick()
			}
		}
	})
}

// close waits for the probes, so the drives must have been closed.
func (w *watcher) close() {
	if w != nil {
		w.stop()
		w.running.Wait()
	}
}

func (w *watcher) tick() {
	up := w.observe()
	for _, o := range up {
		w.judgeWait(o, up)
	}
	if w.ticks++; w.ticks%ticksPerWindow == 0 {
		w.judgePaces(up)
	}
}

// observe takes the timings of the drives that are up.
func (w *watcher) observe() (up []*observed) {
	for d, o := range w.cases {
		if d.Device() != o.device {
			delete(w.cases, d)
		}
	}
	classes := map[string][]*observed{}
	for _, d := range w.pool.Drives() {
		o := w.cases[d]
		if o == nil {
			dev := d.Device()
			if dev == nil {
				continue
			}
			o = &observed{drive: d, device: dev}
			w.cases[d] = o
		}
		o.timing = o.device.TakeTiming()
		o.pace.window.Add(o.timing.Work)
		o.index = len(classes[d.class])
		up, classes[d.class] = append(up, o), append(classes[d.class], o)
	}
	for _, o := range up {
		o.class = classes[o.drive.class]
	}
	return up
}

// sample returns a copy of up, or in a large pool that drive's neighbors in its class, which mostly share its node, and some of all the others.
func (o *observed) sample(up []*observed) (some []*observed) {
	const neighbors, others = 16, 32
	if len(up) <= 2*neighbors+others {
		return slices.Clone(up)
	}
	class := o.class
	if len(class) == 1 {
		class = up
	}
	stride := max(1, len(class)/others)
	first, last := max(0, o.index-neighbors), min(len(class), o.index+neighbors)
	for i := o.index % stride; i < len(class); i += stride {
		if i < first || i >= last {
			some = append(some, class[i])
		}
	}
	return append(some, class[first:last]...)
}

// peers returns the drives that o is measured against: those of its class, or of all classes if
// it has none. A slow drive counts only while it answers nothing, which may have the same cause.
func (o *observed) peers(up []*observed) []*observed {
	others := slices.DeleteFunc(o.sample(up), func(other *observed) bool {
		return other == o || !other.drive.Up() || other.drive.Slow() != nil && other.timing.Silent < hungAfter
	})
	if class := slices.DeleteFunc(slices.Clone(others), func(other *observed) bool { return other.drive.class != o.drive.class }); len(class) > 0 {
		return class
	}
	return others
}

// typical returns the figure that stands for some peers, of which there is at least one. It passes
// over the worst of them only as far as parity could do without those and the suspect.
func (w *watcher) typical(figures []time.Duration) time.Duration {
	slices.Sort(figures)
	return figures[len(figures)-min(max(1, w.pool.Covered()), (len(figures)+1)/2)]
}

// probe gives a drive something to be timed by, unless it still has the last probe. The read is
// from a random place, which no cache holds. The write is to a block that no label reaches, and
// is flushed because a hole in an image can be read without its host's drive.
func (w *watcher) probe(o *observed) {
	if !o.probing.CompareAndSwap(false, true) {
		return
	}
	data := o.drive.data
	offset := data.Start + rand.Int64N(data.Size()/device.BlockSize)*device.BlockSize //nolint:gosec // nothing rests on its being unpredictable
	w.running.Go(func() {
		defer o.probing.Store(false)
		// Only the time matters here, and the pool itself acts on a failure.
		_ = w.pool.Do([]device.Request{{Device: o.device, Op: device.Read, Offset: offset, Data: buffer.Aligned(device.BlockSize)}})
		_ = w.pool.Do([]device.Request{{Device: o.device, Op: device.WriteFlush, Offset: probeOffset, Data: buffer.Aligned(device.BlockSize)}})
	})
}

// probeOffset is the last block of the first label's area. The longest label ends before it.
const probeOffset = labelArea - device.BlockSize
