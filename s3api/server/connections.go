package server

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// evictionInterval is how often a client that waits for room looks for an idle connection to close.
const evictionInterval = 50 * time.Millisecond

// connections bounds the open connections of all listeners. At the limit, a new client takes the place
// of the longest idle one, or else waits.
type connections struct {
	slots chan struct{}
	stall time.Duration

	mu   sync.Mutex
	open map[*conn]struct{}
}

func newConnections(limit int, stall time.Duration) *connections {
	return &connections{slots: make(chan struct{}, limit), stall: stall, open: map[*conn]struct{}{}}
}

// admit waits for a slot, and reports false if the server closes first.
func (cs *connections) admit(c *conn, closed <-chan struct{}) bool {
	for wait := time.Duration(0); ; wait = evictionInterval {
		if len(cs.slots) == cap(cs.slots) {
			cs.evictIdle()
		}
		select {
		case cs.slots <- struct{}{}:
			cs.mu.Lock()
			cs.open[c] = struct{}{}
			cs.mu.Unlock()
			return true
		case <-closed:
			return false
		case <-time.After(wait):
		}
	}
}

func (cs *connections) all() []*conn {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return slices.Collect(maps.Keys(cs.open))
}

func (cs *connections) evictIdle() {
	var oldest *conn
	var oldestSince int64
	for _, c := range cs.all() {
		if since := c.idleSince.Load(); since > 0 && (oldest == nil || since < oldestSince) {
			oldest, oldestSince = c, since
		}
	}
	if oldest != nil {
		oldest.evict(oldestSince)
	}
}

func (cs *connections) forget(c *conn) {
	cs.mu.Lock()
	delete(cs.open, c)
	cs.mu.Unlock()
	<-cs.slots
}
