package content

import (
	"errors"
	"sync"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// ErrMoved reports that a view is too old to pin a content: a later transaction
// may have freed or changed it. Read the record and pin again in a writer.
var ErrMoved = errors.New("content has moved since the view began")

const (
	pinShards    = 64
	shardStripes = 128
)

// pinTable counts who is using each chunk and map, by its id. It lives in
// memory only, so a crash can't leak a pin. While an id is pinned no reference
// to it is given up; a garbage record keeps the reference for the reaper.
//
// A view races with the writer: it can read a record that a later transaction
// has dropped, and pin too late. So the writer stamps the id's stripe with its
// sequence number in the same critical section in which it finds the id
// unpinned, and a view from before that stamp is refused.
type pinTable struct {
	shards [pinShards]pinShard
	// wake tells the reaper that some garbage may be free to go.
	wake chan struct{}
}

type pinShard struct {
	mu     sync.Mutex
	pins   map[uint64]pin
	stamps [shardStripes]store.Seq
}

type pin struct {
	count int
	// pending is set for a chunk written by this process. Unless it has been
	// committed, the chunk goes with its last pin.
	pending *chunks.Pending
	// awaited means that a garbage record waits for the last pin to go.
	awaited bool
}

func newPinTable() *pinTable {
	t := &pinTable{wake: make(chan struct{}, 1)}
	for i := range t.shards {
		t.shards[i].pins = make(map[uint64]pin)
	}
	return t
}

func (t *pinTable) lock(id uint64) *pinShard {
	shard := &t.shards[id%pinShards]
	shard.mu.Lock()
	return shard
}

func (s *pinShard) stamp(id uint64) *store.Seq { return &s.stamps[id/pinShards%shardStripes] }

// create makes the first pin of a new id.
func (t *pinTable) create(id uint64, p pin) {
	shard := t.lock(id)
	defer shard.mu.Unlock()
	p.count = 1
	shard.pins[id] = p
}

// pinAt pins an id that was read at seq, unless it has been claimed since.
func (t *pinTable) pinAt(id uint64, seq store.Seq) bool {
	shard := t.lock(id)
	defer shard.mu.Unlock()
	if *shard.stamp(id) > seq {
		return false
	}
	p := shard.pins[id]
	p.count++
	shard.pins[id] = p
	return true
}

// pin pins an id that the caller knows to be held, and returns its pending chunk if it has one.
func (t *pinTable) pin(id uint64) *chunks.Pending {
	shard := t.lock(id)
	defer shard.mu.Unlock()
	p := shard.pins[id]
	p.count++
	shard.pins[id] = p
	return p.pending
}

func (t *pinTable) unpin(id uint64) {
	shard := t.lock(id)
	p := shard.pins[id]
	if p.count--; p.count > 0 {
		shard.pins[id] = p
		shard.mu.Unlock()
		return
	}
	delete(shard.pins, id)
	shard.mu.Unlock()
	if p.pending != nil {
		p.pending.Release()
	}
	if p.awaited {
		t.wakeReaper()
	}
}

// claim lets the transaction seq free or change id, if the only pins on it are
// the caller's own. Otherwise the last unpin will wake the reaper.
func (t *pinTable) claim(id uint64, own int, seq store.Seq) bool {
	shard := t.lock(id)
	defer shard.mu.Unlock()
	if shard.await(id, own) {
		return false
	}
	*shard.stamp(id) = seq
	return true
}

// await reports whether id is pinned, and if so has the last unpin wake the reaper.
func (t *pinTable) await(id uint64) bool {
	shard := t.lock(id)
	defer shard.mu.Unlock()
	return shard.await(id, 0)
}

func (s *pinShard) await(id uint64, own int) bool {
	p := s.pins[id]
	if p.count <= own {
		return false
	}
	p.awaited = true
	s.pins[id] = p
	return true
}

func (t *pinTable) wakeReaper() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

func (t *pinTable) size() int {
	n := 0
	for i := range t.shards {
		shard := t.lock(uint64(i))
		n += len(shard.pins)
		shard.mu.Unlock()
	}
	return n
}

// eachID calls visit with what must be pinned to keep c readable: its map, or
// the chunk of each extent.
func (c Content) eachID(visit func(id uint64) error) error {
	if c.form == formLong {
		m, err := c.longMap()
		if err != nil {
			return err
		}
		return visit(m.id)
	}
	return c.eachShort(func(e extent) error {
		if e.chunk == 0 {
			return nil
		}
		return visit(uint64(e.chunk))
	})
}
