package index

import (
	"hash/maphash"
	"sync"
)

const (
	cacheShards = 32
	// cacheEntryBytes is what an entry costs beyond its key and value.
	cacheEntryBytes = 120
)

// cache remembers the newest values of the keys read lately, and that keys are
// absent. Each shard has two generations: when the young one is full the old one
// is dropped, so what is not read for a generation goes.
type cache struct {
	seed            maphash.Seed
	generationBytes int
	shards          [cacheShards]cacheShard
}

type cacheShard struct {
	mu         sync.Mutex
	young, old map[string]*cached
	youngBytes int
}

// cached is a key's value in every batch from since on.
type cached struct {
	value []byte
	since uint64
}

func newCache(bytes int) *cache {
	return &cache{seed: maphash.MakeSeed(), generationBytes: bytes / cacheShards / 2}
}

func (c *cache) lock(key []byte) *cacheShard {
	shard := &c.shards[maphash.Bytes(c.seed, key)%cacheShards]
	shard.mu.Lock()
	return shard
}

func (c *cache) get(key []byte, stamp uint64) (value []byte, ok bool) {
	shard := c.lock(key)
	defer shard.mu.Unlock()
	entry := shard.young[string(key)]
	if entry == nil {
		if entry = shard.old[string(key)]; entry == nil {
			return nil, false
		}
		c.add(shard, key, entry)
	}
	return entry.value, entry.since <= stamp
}

// offer adds what r has read, unless a later batch has begun.
func (c *cache) offer(r *Reader, key, value []byte) {
	shard := c.lock(key)
	defer shard.mu.Unlock()
	if r.current() {
		c.add(shard, key, &cached{value, r.stamp})
	}
}

// update follows a batch's write.
func (c *cache) update(key, value []byte, stamp uint64) {
	shard := c.lock(key)
	defer shard.mu.Unlock()
	delete(shard.old, string(key))
	entry := shard.young[string(key)]
	if entry == nil {
		return
	}
	if grown := shard.youngBytes + max(len(value)-len(entry.value), 0); grown <= c.generationBytes {
		shard.youngBytes, *entry = grown, cached{value, stamp}
	} else {
		delete(shard.young, string(key))
	}
}

func (c *cache) add(shard *cacheShard, key []byte, entry *cached) {
	size := cacheEntryBytes + len(key) + len(entry.value)
	if size > c.generationBytes {
		return
	}
	if shard.young == nil || shard.youngBytes+size > c.generationBytes {
		shard.young, shard.old, shard.youngBytes = make(map[string]*cached, len(shard.young)), shard.young, 0
	}
	shard.young[string(key)] = entry
	shard.youngBytes += size
}
