package buffer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
)

// Errors of [Pool.Get].
var (
	ErrTooLarge = errors.New("buffer is larger than the memory budget")
	ErrClosed   = errors.New("buffer pool is closed")
)

// Pool lends buffers. Those in use and those kept for reuse together never
// exceed its budget. Callers that must wait are served in order of arrival, so
// small requests can't starve a large one.
type Pool struct {
	budget   int64
	elastic  bool
	pages    pages
	giveBack func() bool // see SetBorrower

	mu       sync.Mutex
	inUse    int64 // with what is borrowed
	borrowed int64
	idle     int64
	classes  map[int]*class
	clock    uint64 // counts loans, to tell which class was wanted least recently
	waiters  []*waiter
	waits    atomic.Uint64
	closed   bool
}

// class holds the idle buffers of one size, the warmest last.
type class struct {
	idle     []*Buffer
	lastUsed uint64
}

type waiter struct {
	size  int
	grant chan *Buffer // receives nil if the pool closes
}

// Stats describes a pool at one moment. Sizes are in bytes.
type Stats struct {
	Budget   int64
	InUse    int64
	Borrowed int64
	Idle     int64  // kept for reuse
	Waiting  int    // callers blocked in Get
	Waits    uint64 // calls of Get that have had to wait
}

// NewPool returns a pool that holds at most budgetBytes. It takes memory only as it is asked for.
func NewPool(budgetBytes int64) *Pool {
	return &Pool{budget: budgetBytes, classes: make(map[int]*class)}
}

// NewElasticPool is NewPool for a budget that may be smaller than the largest
// buffer. One that is over the budget is lent alone.
func NewElasticPool(budgetBytes int64) *Pool {
	p := NewPool(budgetBytes)
	p.elastic = true
	return p
}

// Get returns a buffer of n bytes, waiting until the budget has room or ctx ends.
func (p *Pool) Get(ctx context.Context, n int) (*Buffer, error) {
	if !p.fits(n) {
		return nil, fmt.Errorf("%w: %d bytes of %d", ErrTooLarge, n, p.budget)
	}
	size := Cost(n)
	p.mu.Lock()
	if p.closed {
		p.mu.Unlock()
		return nil, ErrClosed
	}
	if len(p.waiters) == 0 && p.hasRoom(size) {
		b := p.lend(size)
		p.mu.Unlock()
		return p.prepare(b, n)
	}
	w := &waiter{size: size, grant: make(chan *Buffer, 1)}
	p.waiters = append(p.waiters, w)
	p.mu.Unlock()
	p.recall(w)
	if len(w.grant) == 0 {
		p.waits.Add(1)
	}

	select {
	case b := <-w.grant:
		if b == nil {
			return nil, ErrClosed
		}
		return p.prepare(b, n)
	case <-ctx.Done():
		p.withdraw(w)
		return nil, context.Cause(ctx)
	}
}

// TryGet returns a buffer of n bytes, or nil if that would mean waiting or
// overtaking a caller that waits.
func (p *Pool) TryGet(n int) *Buffer {
	if !p.fits(n) {
		return nil
	}
	size := Cost(n)
	p.mu.Lock()
	if p.closed || len(p.waiters) > 0 || !p.hasRoom(size) {
		p.mu.Unlock()
		return nil
	}
	b := p.lend(size)
	p.mu.Unlock()
	b, _ = p.prepare(b, n) // the kernel's refusal is one more way to have no room
	return b
}

// Stats reports how the budget is used.
func (p *Pool) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Stats{Budget: p.budget, InUse: p.inUse - p.borrowed, Borrowed: p.borrowed, Idle: p.idle, Waiting: len(p.waiters), Waits: p.waits.Load()}
}

// Close frees the idle buffers and fails those who wait. Buffers in use stay
// valid until they are released.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	for _, w := range p.waiters {
		w.grant <- nil
	}
	p.waiters = nil
	for p.idle > 0 {
		p.evict()
	}
	p.pages.close()
}

func (p *Pool) fits(n int) bool {
	return n >= 0 && (p.elastic || int64(n) <= p.budget && int64(Cost(n)) <= p.budget)
}

func (p *Pool) hasRoom(size int) bool { return p.inUse == 0 || p.inUse+int64(size) <= p.budget }

// lend charges the budget. The buffer may still lack memory, which prepare maps outside the lock.
func (p *Pool) lend(size int) *Buffer {
	c := p.classes[size]
	if c == nil {
		c = new(class)
		p.classes[size] = c
	}
	p.clock++
	c.lastUsed = p.clock
	p.inUse += int64(size)

	var b *Buffer
	if len(c.idle) > 0 {
		b = p.pop(c)
	} else {
		b = &Buffer{pool: p}
	}
	for p.idle > 0 && p.inUse+p.idle > p.budget {
		p.evict()
	}
	b.held, b.length = true, size
	return b
}

func (p *Pool) prepare(b *Buffer, n int) (*Buffer, error) {
	if b.memory == nil {
		var err error
		if b.memory, err = p.pages.take(Cost(n)); err != nil {
			p.release(b)
			return nil, err
		}
	}
	b.length = n
	return b, nil
}

func (p *Pool) pop(c *class) *Buffer {
	last := len(c.idle) - 1
	b := c.idle[last]
	c.idle[last] = nil
	c.idle = c.idle[:last]
	p.idle -= int64(len(b.memory))
	return b
}

// evict frees one idle buffer of the class that was wanted least recently.
func (p *Pool) evict() {
	var coldest *class
	for _, c := range p.classes {
		if len(c.idle) > 0 && (coldest == nil || c.lastUsed < coldest.lastUsed) {
			coldest = c
		}
	}
	p.pop(coldest).free()
}

func (p *Pool) release(b *Buffer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !b.held {
		panic("buffer: released twice")
	}
	b.held = false
	size := Cost(b.length)
	p.inUse -= int64(size)
	if b.borrowed {
		b.borrowed, p.borrowed = false, p.borrowed-int64(size)
	}
	switch {
	case b.memory == nil:
	case b.quarantined || p.closed:
		b.free()
	default:
		c := p.classes[size]
		c.idle = append(c.idle, b)
		p.idle += int64(size)
	}
	p.serveWaiters()
}

func (p *Pool) serveWaiters() {
	for len(p.waiters) > 0 && p.hasRoom(p.waiters[0].size) {
		w := p.waiters[0]
		p.waiters = p.waiters[1:]
		w.grant <- p.lend(w.size)
	}
}

// withdraw takes w out of the queue, or gives back what it was granted meanwhile.
func (p *Pool) withdraw(w *waiter) {
	p.mu.Lock()
	i := slices.Index(p.waiters, w)
	if i >= 0 {
		p.waiters = slices.Delete(p.waiters, i, i+1)
		p.serveWaiters()
	}
	p.mu.Unlock()
	if i < 0 {
		(<-w.grant).Release()
	}
}
