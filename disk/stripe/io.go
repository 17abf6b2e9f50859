package stripe

import (
	"context"
	"sync"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

const sweepInterval = 2 * time.Second

// IO reads and writes the stripes of one pool. It is safe for concurrent use.
type IO struct {
	pool    *pool.Pool
	space   *space.Space
	coders  coders
	zeros   []byte
	parity  *buffer.Pool
	images  *buffer.Pool
	mergers sync.Map // class → *merger

	mu       sync.Mutex
	followed <-chan struct{}
}

// New returns the stripes of p, with an allocator in which nothing is claimed yet.
//
// A caller holds its own buffer while it waits for an image, and an image
// while it waits for parity. So each has its own part of memoryBytes, and none
// can starve the next. A stripe that needs more than that part has it alone.
func New(p *pool.Pool, memoryBytes int64) *IO {
	io := &IO{
		pool:   p,
		space:  space.New(space.Config{Parity: p.Parity(), JournalClass: p.JournalClass(), Grid: p.InGrid()}),
		zeros:  make([]byte, MaxData*block),
		parity: buffer.NewElasticPool(memoryBytes / 3),
		images: buffer.NewElasticPool(memoryBytes / 3 * 2),
	}
	io.follow()
	return io
}

// Close frees the memory for parity and images.
func (io *IO) Close() {
	io.parity.Close()
	io.images.Close()
}

// Pool returns the pool whose drives hold the stripes.
func (io *IO) Pool() *pool.Pool { return io.pool }

// Space returns the allocator, which knows the pool's members as they are now.
func (io *IO) Space() *space.Space {
	io.follow()
	return io.space
}

// follow tells the allocator of any change among the drives. Its result stays
// the same for as long as they do.
func (io *IO) follow() <-chan struct{} {
	io.mu.Lock()
	defer io.mu.Unlock()
	if changed := io.pool.Changed(); changed != io.followed {
		var drives []space.Drive
		for _, d := range io.pool.Drives() {
			drives = append(drives, space.Drive{
				ID: d.ID(), Class: d.Class(), Start: d.Data().Start, End: d.Data().End,
				Writable: d.Accepts(), Leaving: d.Vacated() || d.Draining(),
				Domain: d.Domain(), Node: d.Node(), Site: d.Site(), Away: d.Away() && !d.Vacated() && !d.Draining(),
				Confined: io.pool.Confined(d),
			})
		}
		io.space.SetParity(io.pool.Parity())
		io.space.SetDrives(drives)
		io.followed = changed
	}
	return io.followed
}

// Claim marks the space of a stripe as used, before the allocator is loaded.
func (io *IO) Claim(s Stripe) error {
	for _, shard := range s.Shards {
		if err := io.space.Claim(shard.Place); err != nil {
			return err
		}
	}
	return nil
}

// Free gives back the space of the shards in set. Nothing durable may name them any more.
func (io *IO) Free(s Stripe, set Set) { io.space.Free(s.Places(set)...) }

// Discard tells the drives of freed space that stays unused, until ctx ends.
// That shrinks sparse images and relieves flash.
func (io *IO) Discard(ctx context.Context) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			// Half of the time is left to clients, whose writes a discard can hold up.
			deadline := time.Now().Add(sweepInterval / 2)
			io.Space().Sweep(func(p space.Place) bool {
				io.discard(p)
				return ctx.Err() == nil && time.Now().Before(deadline)
			})
		}
	}
}

func (io *IO) discard(p space.Place) {
	requests := make([]device.Request, len(p.Extents))
	for i, e := range p.Extents {
		requests[i] = device.Request{Device: io.pool.Drive(p.Drive).Device(), Op: device.Discard, Offset: e.Offset, Length: e.Length}
	}
	_ = io.pool.Do(requests) // the space is free all the same, and the pool faults a drive that hangs
}

func (io *IO) up(id pool.DriveID) bool { return io.pool.Drive(id).Up() }

func (io *IO) prompt(id pool.DriveID) bool { return io.pool.Drive(id).Prompt() }

// laggards lists the drives that are up and not prompt.
func (io *IO) laggards() (ids []pool.DriveID) {
	for _, d := range io.pool.Drives() {
		if !d.Prompt() && d.Up() {
			ids = append(ids, d.ID())
		}
	}
	return ids
}

// Readable returns the shards that a read should use: those on prompt drives if they are enough, or else all that are up.
func (io *IO) Readable(s Stripe) Set {
	if prompt := s.On(io.prompt); prompt.Count() >= s.Data {
		return prompt
	}
	return s.On(io.up)
}

// hedge lets the pool give reads up if their drive turns out late.
func hedge(requests []device.Request) {
	for i := range requests {
		requests[i].Hedged = true
	}
}

// appendRequests adds the requests that move data to or from a place, from its byte skip on.
func (io *IO) appendRequests(requests []device.Request, op device.Op, p space.Place, skip int, data []byte) []device.Request {
	dev := io.pool.Drive(p.Drive).Device()
	for _, e := range p.Extents {
		if n := min(len(data), int(e.Length)-skip); n > 0 {
			requests = append(requests, device.Request{Device: dev, Op: op, Offset: e.Offset + int64(skip), Data: data[:n]})
			data = data[n:]
		}
		skip = max(0, skip-int(e.Length))
	}
	return requests
}
