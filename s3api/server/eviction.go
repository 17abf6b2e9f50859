package server

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// When connections or memory run out, room is made in this order:
//
//  1. Overdue connections are closed, the longest overdue first. Those are the ones that are idle or
//     haven't finished a head, and transfers that have fallen behind the slowest steady client.
//  2. Requests that wait for memory are refused, and transfers that are in their first pause are
//     closed. That happens only while these hold over a quarter of what has run out, since some of
//     them may be sound.
//
// A transfer that is seen to make steady progress is never closed. If those hold everything, new clients wait.
const (
	evictionInterval = 20 * time.Millisecond
	// evictionGrace is how long a client has for a head, and a request for its wait, before either may be evicted.
	evictionGrace = 500 * time.Millisecond
	// evictionShare is the part of a limit that one round frees at least, so that a crowd takes few rounds.
	evictionShare = 32
)

// candidate is a connection that may be evicted.
type candidate struct {
	conn   *conn
	since  time.Duration
	waiter *waiter // set if it is refused rather than closed
}

func earliestFirst(a, b candidate) int { return cmp.Compare(a.since, b.since) }

// arbitrate hands memory to those who wait for it, until ctx ends.
func (cs *connections) arbitrate(ctx context.Context) {
	var round <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-cs.memory.changed:
			cs.memory.grant()
		case <-round:
			round = nil
			cs.memory.grant()
			cs.freeMemory()
		}
		if round == nil && cs.memory.waiting.Load() > 0 {
			round = time.After(evictionInterval)
		}
	}
}

func (cs *connections) freeSlots() {
	limit := int64(cap(cs.slots))
	cs.evict(max(limit/evictionShare, 1), limit, cs.memory.queue(), func(*conn) int64 { return 1 })
}

func (cs *connections) freeMemory() {
	waiters, limit := cs.memory.queue(), cs.memory.limit
	if len(waiters) == 0 {
		return
	}
	var wanted int64
	for _, w := range waiters {
		wanted += w.bytes
	}
	held := func(c *conn) int64 { return c.held.Load() }
	// While the queue moves, nobody in it is refused. If it stands, those in it may hold what they all wait for.
	var stuck []*waiter
	if time.Since(cs.memory.granted) >= evictionGrace {
		stuck = waiters
	}
	wanted = cs.evict(min(max(wanted, limit/evictionShare), limit/4), limit, stuck, held)
	if wanted <= 0 || !slices.ContainsFunc(waiters, func(w *waiter) bool { return w.priority != large }) {
		return
	}
	// The connections of large requests that wait have filled the part that is kept for small ones.
	now := cs.clock(time.Now())
	for wanted = limit / evictionShare; len(waiters) > 0 && wanted > 0; waiters = waiters[1:] {
		if w := waiters[0]; w.priority == large && now-w.since >= evictionGrace {
			wanted -= held(w.conn)
			cs.memory.refuse(w)
		}
	}
}

// evict frees wanted units of a limit, of which each connection holds some. It returns how many it couldn't.
func (cs *connections) evict(wanted, limit int64, waiters []*waiter, holds func(*conn) int64) int64 {
	overdue, doubtful := cs.candidates(waiters)
	for i := 0; i < len(overdue) && wanted > 0; i++ {
		if c := overdue[i].conn; !c.hasArrivals() && c.evict(overdue[i].since) {
			wanted -= holds(c)
		}
	}
	excess := -limit / 4
	for _, d := range doubtful {
		excess += holds(d.conn)
	}
	for _, d := range doubtful {
		if wanted <= 0 || excess <= 0 {
			break
		}
		units := holds(d.conn)
		if wanted, excess = wanted-units, excess-units; d.waiter != nil {
			cs.memory.refuse(d.waiter)
		} else if !d.conn.hasArrivals() {
			d.conn.abort()
		}
	}
	return wanted
}

// candidates returns those of the two steps, each in its order.
func (cs *connections) candidates(waiters []*waiter) (overdue, doubtful []candidate) {
	now := cs.clock(time.Now())
	for _, c := range cs.all() {
		due, since := time.Duration(c.due.Load()), time.Duration(c.doubtfulSince.Load())
		if due > 0 && due <= now {
			overdue = append(overdue, candidate{conn: c, since: due})
		} else if due != evicted && since > 0 && since <= now {
			doubtful = append(doubtful, candidate{conn: c, since: since})
		}
	}
	slices.SortFunc(overdue, earliestFirst)
	// The newest transfer has the least to lose, and an older one will soon either be overdue or go on.
	slices.SortFunc(doubtful, func(a, b candidate) int { return earliestFirst(b, a) })
	var refusable []candidate
	for _, w := range waiters {
		if w.priority != resuming && now-w.since >= evictionGrace {
			refusable = append(refusable, candidate{conn: w.conn, waiter: w})
		}
	}
	return overdue, append(refusable, doubtful...)
}
