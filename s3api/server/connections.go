package server

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// connections bounds the number and the memory of the open connections of all listeners.
// At either limit, clients that keep the server waiting make room for others: see eviction.go.
type connections struct {
	slots  chan struct{}
	memory budget
	stall  time.Duration
	epoch  time.Time

	mu   sync.Mutex
	open map[*conn]struct{}
}

func newConnections(limit int, memoryBytes int64, stall time.Duration) *connections {
	return &connections{
		slots: make(chan struct{}, limit), memory: budget{limit: memoryBytes, changed: make(chan struct{}, 1)},
		stall: stall, epoch: time.Now().Add(-time.Second), open: map[*conn]struct{}{},
	}
}

// clock turns a time into a positive number that a step of the system's clock doesn't move.
func (cs *connections) clock(now time.Time) time.Duration { return now.Sub(cs.epoch) }

// admit waits for a slot, and reports false if the server closes first.
func (cs *connections) admit(c *conn, closed <-chan struct{}) bool {
	select {
	case cs.slots <- struct{}{}:
	default:
		if !cs.awaitSlot(closed) {
			return false
		}
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.open[c] = struct{}{}
	return true
}

func (cs *connections) awaitSlot(closed <-chan struct{}) bool {
	for {
		cs.freeSlots()
		select {
		case cs.slots <- struct{}{}:
			return true
		case <-closed:
			return false
		case <-time.After(evictionInterval):
		}
	}
}

func (cs *connections) all() []*conn {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return slices.AppendSeq(make([]*conn, 0, len(cs.open)), maps.Keys(cs.open))
}

func (cs *connections) forget(c *conn) {
	cs.mu.Lock()
	delete(cs.open, c)
	cs.mu.Unlock()
	c.unreserve(c.held.Load())
	<-cs.slots
}
