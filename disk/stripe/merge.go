package stripe

import (
	"cmp"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/disk/device"
)

const (
	// smallShard is the length up to which a request costs more than a copy of its bytes.
	smallShard = 64 << 10
	// maxMerged bounds the bytes of the writes that go out together.
	maxMerged = 4 << 20
	// remoteBatches is how many batches may be under way in a grid, where each waits for a round trip and a flush.
	remoteBatches = 4
)

// merger joins the small writes to one class of drives. Stripes that are
// allocated one after the other mostly lie side by side on each drive, so those
// that arrive while the drives are busy go out as one request a drive. A write
// that finds them idle waits for nobody.
type merger struct {
	turns [remoteBatches]sync.Mutex // each is held while a batch is with the drives

	mu      sync.Mutex
	open    *batch
	batches int // counts them in a grid, where they use the turns in rotation
}

type batch struct {
	requests []*device.Request
	bytes    int
	done     chan struct{}
}

// writeMerged is Pool.Do for the writes of one small stripe.
func (io *IO) writeMerged(class string, requests []device.Request) error {
	known, ok := io.mergers.Load(class)
	if !ok {
		known, _ = io.mergers.LoadOrStore(class, new(merger))
	}
	m, _ := known.(*merger)

	m.mu.Lock()
	leads := m.open == nil || m.open.bytes >= maxMerged
	if leads {
		m.open = &batch{done: make(chan struct{})}
		if io.pool.InGrid() {
			m.batches++
		}
	}
	b, turn := m.open, &m.turns[m.batches%remoteBatches]
	for i := range requests {
		b.requests, b.bytes = append(b.requests, &requests[i]), b.bytes+len(requests[i].Data)
	}
	m.mu.Unlock()

	if leads {
		turn.Lock()
		m.mu.Lock()
		if m.open == b {
			m.open = nil
		}
		m.mu.Unlock()
		io.writeBatch(b)
		turn.Unlock()
		close(b.done)
	}
	<-b.done
	return device.FirstError(requests)
}

// adjacentRuns groups the requests that continue each other on a drive.
func adjacentRuns(requests []*device.Request) (runs [][]*device.Request) {
	slices.SortFunc(requests, func(a, b *device.Request) int { return cmp.Compare(a.Offset, b.Offset) })
	type end struct {
		device device.Device
		offset int64
	}
	ends := make(map[end]int)
	for _, r := range requests {
		i, continues := ends[end{r.Device, r.Offset}]
		if !continues {
			i, runs = len(runs), append(runs, nil)
		}
		delete(ends, end{r.Device, r.Offset})
		runs[i], ends[end{r.Device, r.Offset + int64(len(r.Data))}] = append(runs[i], r), i
	}
	return runs
}

func (io *IO) writeBatch(b *batch) {
	runs := adjacentRuns(b.requests)
	var room []byte
	var merged []device.Request
	if len(runs) < len(b.requests) {
		// The callers hold parity buffers, so this must not wait for one.
		if staging := io.parity.TryGet(b.bytes); staging != nil {
			room = staging.Bytes()[:0]
			defer func() {
				device.Quarantine(device.Abandoned(merged), staging)
				staging.Release()
			}()
		}
	}
	if room == nil {
		runs = slices.Collect(slices.Chunk(b.requests, 1))
	}
	for _, run := range runs {
		whole := *run[0]
		if len(run) > 1 {
			start := len(room)
			for _, r := range run {
				room = append(room, r.Data...)
			}
			whole.Data = room[start:]
		}
		merged = append(merged, whole)
	}
	_ = io.pool.Do(merged) // each caller hears of its own
	for i, run := range runs {
		for _, r := range run {
			r.Err = merged[i].Err
		}
	}
}
