package server

import (
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	// connectionBytes is what an open connection holds: its goroutine's stack, its session and its buffers.
	connectionBytes = 24 << 10
	// tlsBytes is what TLS adds to that, and tlsRecordBytes what it keeps once it has read a large record.
	tlsBytes       = 12 << 10
	tlsRecordBytes = 40 << 10

	// A request is small if it holds no more than smallRequestBytes, and its body has at most smallBodyBytes.
	smallRequestBytes = 192 << 10
	smallBodyBytes    = 1 << 20
)

// priority says how much of the budget a demand may fill.
type priority uint8

const (
	large    priority = iota // leaves an eighth, so that small requests are served whatever else waits
	small                    // a connection or a small request
	resuming                 // a download that has begun, which goes on even if its wait fails
)

// budget is the memory that all the clients of a server hold together.
type budget struct {
	limit   int64
	used    atomic.Int64
	waiting atomic.Int32  // the length of waiters
	changed chan struct{} // tells (*connections).arbitrate that a waiter has come, or may fit

	mu         sync.Mutex
	waiters    []*waiter // the oldest first
	fromNewest bool
	granted    time.Time // when a waiter was last served; only arbitrate uses it
}

type waiter struct {
	conn     *conn
	bytes    int64
	priority priority
	since    time.Duration // on the clock of connections
	granted  chan bool
}

func (b *budget) take(bytes int64, p priority) bool {
	ceiling := b.limit
	switch p {
	case large:
		ceiling -= b.limit / 8
	case resuming:
		ceiling += b.limit / 16
	case small:
	}
	for {
		used := b.used.Load()
		if used+bytes > ceiling {
			return false
		}
		if b.used.CompareAndSwap(used, used+bytes) {
			return true
		}
	}
}

func (b *budget) give(bytes int64) {
	if b.used.Add(-bytes); b.waiting.Load() > 0 {
		b.signal()
	}
}

func (b *budget) signal() {
	select {
	case b.changed <- struct{}{}:
	default:
	}
}

func (b *budget) enqueue(w *waiter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.waiters = append(b.waiters, w)
	b.waiting.Add(1)
	b.signal()
}

// refuse ends a wait, unless it has ended.
func (b *budget) refuse(w *waiter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.Index(b.waiters, w); i >= 0 {
		b.waiters = slices.Delete(b.waiters, i, i+1)
		b.waiting.Add(-1)
		w.granted <- false
	}
}

// grant serves the waiters that fit, from the two ends of the queue in turn. The oldest therefore
// never starve, and a new client doesn't stand behind a whole crowd that came before it.
func (b *budget) grant() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for low, high := 0, len(b.waiters)-1; low <= high; {
		i := low
		if b.fromNewest {
			i, high = high, high-1
		} else {
			low++
		}
		if w := b.waiters[i]; b.take(w.bytes, w.priority) {
			w.granted <- true
			b.waiters[i], b.fromNewest, b.granted = nil, !b.fromNewest, time.Now()
			b.waiting.Add(-1)
		}
	}
	b.waiters = slices.DeleteFunc(b.waiters, func(w *waiter) bool { return w == nil })
}

func (b *budget) queue() []*waiter {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.waiters)
}

// reserve charges bytes to a connection. It waits for them for the stall timeout at most.
func (c *conn) reserve(bytes int64, p priority) bool {
	b := &c.owner.memory
	if p == large && b.waiting.Load() > 0 || !b.take(bytes, p) {
		if bytes > b.limit || !c.awaitMemory(bytes, p) {
			return false
		}
	}
	c.held.Add(bytes)
	return true
}

func (c *conn) awaitMemory(bytes int64, p priority) bool {
	b := &c.owner.memory
	w := &waiter{conn: c, bytes: bytes, priority: p, since: c.owner.clock(time.Now()), granted: make(chan bool, 1)}
	b.enqueue(w)
	select {
	case granted := <-w.granted:
		return granted
	case <-time.After(c.owner.stall):
	case <-c.ctx.Done():
	}
	b.refuse(w)
	return <-w.granted
}

func (c *conn) unreserve(bytes int64) {
	if bytes != 0 {
		c.held.Add(-bytes)
		c.owner.memory.give(bytes)
	}
}

// Account is one request's share of the memory that all clients may hold. A handler reserves what it is
// about to allocate, and all is released when the response has been sent. Only the handler's goroutine
// may use it. A nil Account grants everything.
type Account struct {
	conn     *conn
	held     int64
	longBody bool
}

// AccountOf returns the account of the request that w answers, or nil if w is from another server.
// The writer of a Guest's request offers its account by a method.
func AccountOf(w http.ResponseWriter) *Account {
	switch w := w.(type) {
	case *response:
		return &w.session.account
	case interface{ Account() *Account }:
		return w.Account()
	default:
		return nil
	}
}

func (a *Account) expectBody(length int64) { a.longBody = length < 0 || length > smallBodyBytes }

// Reserve adds bytes to the account. If memory is short it waits, and may then fail with SlowDown.
func (a *Account) Reserve(bytes int64) error {
	if a == nil || bytes <= 0 {
		return nil
	}
	p := small
	if a.longBody || a.held+bytes > smallRequestBytes {
		p = large
	}
	if !a.conn.reserve(bytes, p) {
		return errBusy()
	}
	a.held += bytes
	return nil
}

// Charge adds bytes that the handler holds already. It never waits, so it may overdraw the budget,
// and then other requests wait until that has been made up for.
func (a *Account) Charge(bytes int64) {
	if a != nil && bytes > 0 {
		a.conn.owner.memory.used.Add(bytes)
		a.conn.held.Add(bytes)
		a.held += bytes
	}
}

// Release gives back bytes that were reserved.
func (a *Account) Release(bytes int64) {
	if a != nil && bytes > 0 {
		a.held -= bytes
		a.conn.unreserve(bytes)
	}
}

// AwaitClient returns once the client's socket has room for another piece of the response.
// While it waits, unused bytes of the account are free for other clients.
func (a *Account) AwaitClient(unused int64) error {
	if a == nil || a.conn.guest == nil && a.conn.hasRoom() {
		return nil
	}
	awaitRoom := a.conn.awaitRoom
	if a.conn.guest != nil {
		awaitRoom = a.conn.guest.awaitRoom
	}
	a.Release(unused)
	if err := awaitRoom(); err != nil {
		return err
	}
	if a.conn.reserve(unused, resuming) {
		a.held += unused
	} else {
		a.Charge(unused) // a download that has begun isn't cut off for memory
	}
	return a.conn.ctx.Err()
}

// Kept is memory that stays charged to the server between requests, such as that of an idle connection to another.
type Kept struct {
	budget *budget
	bytes  int64
}

// Keep takes reserved bytes out of the account without freeing them. Resume or Kept.Release must follow.
func (a *Account) Keep(bytes int64) Kept {
	if a == nil {
		return Kept{}
	}
	a.held -= bytes
	a.conn.held.Add(-bytes)
	return Kept{&a.conn.owner.memory, bytes}
}

// Resume moves kept memory into the account, as if it had been reserved.
func (a *Account) Resume(k Kept) {
	a.Charge(k.bytes)
	k.Release()
}

// Release frees the memory.
func (k Kept) Release() {
	if k.budget != nil {
		k.budget.give(k.bytes)
	}
}

// Wanted reports whether requests are waiting for memory.
func (k Kept) Wanted() bool { return k.budget != nil && k.budget.waiting.Load() > 0 }

func (a *Account) close() {
	a.Release(a.held)
	a.longBody = false
}

const busyMessage = "Other clients are using the memory that this request needs; send it again."

func errBusy() error { return s3err.SlowDown.New(busyMessage) }
