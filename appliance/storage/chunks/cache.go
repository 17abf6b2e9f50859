package chunks

import "sync"

const cacheShards = 16

// cache keeps decoded records, and the chunks that have none yet. Each shard
// has two generations; when the young one is full, the old one is dropped.
type cache struct{ shards [cacheShards]cacheShard }

type cacheShard struct {
	mu         sync.Mutex
	pending    map[ID]*Chunk
	young, old map[ID]*Chunk
	youngBytes int64
	limit      int64
	// changes counts the records forgotten, so that one read before a change isn't kept after it.
	changes uint64
}

func newCache(bytes int64) *cache {
	c := new(cache)
	for i := range c.shards {
		shard := &c.shards[i]
		shard.pending, shard.young, shard.limit = make(map[ID]*Chunk), make(map[ID]*Chunk), bytes/cacheShards/2
	}
	return c
}

func (c *cache) lock(id ID) *cacheShard {
	// Ids come from a counter that others share, so they may have any stride.
	shard := &c.shards[uint64(id)*0x9e3779b97f4a7c15>>32%cacheShards]
	shard.mu.Lock()
	return shard
}

// get returns a chunk, or nil and the value to give to fill.
func (c *cache) get(id ID) (*Chunk, uint64) {
	shard := c.lock(id)
	defer shard.mu.Unlock()
	if chunk := shard.young[id]; chunk != nil {
		return chunk, 0
	}
	if chunk := shard.old[id]; chunk != nil {
		shard.insert(chunk)
		return chunk, 0
	}
	return shard.pending[id], shard.changes
}

func (c *cache) fill(chunk *Chunk, changes uint64) {
	shard := c.lock(chunk.id)
	defer shard.mu.Unlock()
	if shard.changes == changes {
		shard.insert(chunk)
	}
}

func (s *cacheShard) insert(chunk *Chunk) {
	if s.youngBytes += chunk.memory(); s.youngBytes > s.limit {
		s.old, s.young, s.youngBytes = s.young, make(map[ID]*Chunk), chunk.memory()
	}
	s.young[chunk.id] = chunk
}

func (c *cache) addPending(chunk *Chunk) {
	shard := c.lock(chunk.id)
	defer shard.mu.Unlock()
	shard.pending[chunk.id] = chunk
}

// commit turns a pending chunk into one that may be evicted.
func (c *cache) commit(chunk *Chunk) {
	shard := c.lock(chunk.id)
	defer shard.mu.Unlock()
	delete(shard.pending, chunk.id)
	shard.insert(chunk)
}

// forget is called once a record's change is visible, and before its old space is freed.
func (c *cache) forget(id ID) {
	shard := c.lock(id)
	defer shard.mu.Unlock()
	delete(shard.pending, id)
	delete(shard.young, id)
	delete(shard.old, id)
	shard.changes++
}
