// Package kvtest has a fake etcd, which each node sees through a view that can fail, and the contract
// that every kv.Store must keep.
package kvtest

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/grid/kv"
)

// Cluster is a fake etcd in memory. Its leases run in real time and aren't rounded to seconds.
type Cluster struct {
	mu        sync.Mutex
	revision  kv.Revision
	entries   map[string]kv.Entry
	written   map[string]kv.Revision // includes deletions
	leases    map[kv.Lease]*lease
	lastLease kv.Lease
	down      bool
	changed   chan struct{} // closed and replaced when a key or anyone's reach changes
}

type lease struct {
	ttl   time.Duration
	ends  time.Time
	timer *time.Timer
}

func (l *lease) renew() {
	l.ends = time.Now().Add(l.ttl)
	l.timer.Reset(l.ttl)
}

// New returns an empty cluster.
func New() *Cluster {
	return &Cluster{revision: 1, entries: map[string]kv.Entry{}, written: map[string]kv.Revision{},
		leases: map[kv.Lease]*lease{}, changed: make(chan struct{})}
}

// SetDown takes the cluster's quorum away, or gives it back. Without one nobody is answered and no lease
// expires. With its return all leases start afresh, as they do under a new leader of etcd.
func (c *Cluster) SetDown(down bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.down && !down {
		for _, l := range c.leases {
			l.renew()
		}
	}
	c.down = down
	c.signal()
}

// ExpireLeases ends every lease at once.
func (c *Cluster) ExpireLeases() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id := range c.leases {
		c.revoke(id)
	}
}

func (c *Cluster) signal() {
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Cluster) do(txn kv.Txn) (kv.Result, error) {
	result := kv.Result{Succeeded: !slices.ContainsFunc(txn.If, func(u kv.Unchanged) bool {
		return c.entries[u.Key].Revision != u.Revision
	})}
	if result.Succeeded {
		if slices.ContainsFunc(txn.Write, func(w kv.Write) bool { return w.Lease != 0 && c.leases[w.Lease] == nil }) {
			return kv.Result{}, kv.ErrNoLease
		}
		c.write(txn.Write)
	}
	result.Revision = c.revision
	keys := slices.Sorted(maps.Keys(c.entries))
	for _, span := range txn.Read {
		for _, key := range keys {
			if span.Contains(key) {
				e := c.entries[key]
				e.Value = bytes.Clone(e.Value)
				result.Entries = append(result.Entries, e)
			}
		}
	}
	return result, nil
}

func (c *Cluster) write(writes []kv.Write) {
	next := c.revision + 1
	for _, w := range writes {
		switch {
		case !w.Delete:
			c.entries[w.Key] = kv.Entry{Key: w.Key, Value: w.Value, Revision: next, Lease: w.Lease}
		case c.entries[w.Key].Exists():
			delete(c.entries, w.Key)
		default:
			continue
		}
		c.written[w.Key], c.revision = next, next
	}
	if c.revision == next {
		c.signal()
	}
}

func (c *Cluster) grant(ttl time.Duration) kv.Lease {
	c.lastLease++
	id, l := c.lastLease, &lease{ttl: ttl, ends: time.Now().Add(ttl)}
	l.timer = time.AfterFunc(ttl, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !c.down && !time.Now().Before(l.ends) {
			c.revoke(id)
		}
	})
	c.leases[id] = l
	return id
}

func (c *Cluster) revoke(id kv.Lease) {
	l := c.leases[id]
	if l == nil {
		return
	}
	l.timer.Stop()
	delete(c.leases, id)
	var deletions []kv.Write
	for key, e := range c.entries {
		if e.Lease == id {
			deletions = append(deletions, kv.Write{Key: key, Delete: true})
		}
	}
	c.write(deletions)
}

func (c *Cluster) changedAfter(prefix string, after kv.Revision) bool {
	for key, revision := range c.written {
		if revision > after && strings.HasPrefix(key, prefix) {
			return true
		}
	}
	return false
}
