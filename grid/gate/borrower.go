package gate

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/basaltstore/basalt/disk/device"
)

const (
	// connectionsPerGate bounds the requests that a borrower has at one gate.
	connectionsPerGate = 24
	// The windows bound those for one drive. The rest wait in their order of arrival, so that transfers end
	// one after the other, and don't all wait for the head at the same time. That for reads is narrow,
	// since the answers of all gates meet on this node's link, where the switch drops what is too much.
	readWindowBytes  = maxShareBytes
	writeWindowBytes = 2 * maxShareBytes
	// maxShareBytes is the most that one request counts for in a window.
	maxShareBytes = 512 << 10
	// maxDials bounds the attempts to connect to a gate that is answering other requests.
	maxDials = 3
)

// Borrower reads and writes the space that a head has lent to this node. It is safe for concurrent use.
type Borrower struct {
	local *Gate
	dial  Dialer

	mu    sync.Mutex
	gates map[string]*lendingGate
}

// lendingGate is a borrower's connections to one session of another node's gate.
type lendingGate struct {
	session sessionID
	turns   chan struct{} // has a token for each request under way
	backlog atomic.Int64  // bytes of the requests that are under way or waiting
	answers atomic.Uint64

	// Guarded by Borrower.mu.
	windows map[driveUse]*semaphore.Weighted
	idle    []idleConnection
	failed  time.Time // when a connection last did
}

type driveUse struct {
	drive uint32
	op    device.Op
}

func (u driveUse) windowBytes() int64 {
	if u.op == device.Read {
		return readWindowBytes
	}
	return writeWindowBytes
}

type idleConnection struct {
	*connection
	since time.Time
}

// NewBorrower returns the borrower of the node that has this gate.
func (g *Gate) NewBorrower(dial Dialer) *Borrower {
	return &Borrower{local: g, dial: dial, gates: make(map[string]*lendingGate)}
}

// Near reports whether a drive is this node's own.
func (b *Borrower) Near(a Address) bool { return a.Node == b.local.options.Node }

// Reaches reports whether it is worth asking for a drive. After a failure, a gate is left alone for a while.
func (b *Borrower) Reaches(a Address) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	g := b.gates[a.Node]
	return a.Node != "" && (g == nil || g.session != a.Session || time.Since(g.failed) > b.local.options.Timeouts.Idle)
}

// Backlog returns the bytes that this node is waiting for another node's gate to move.
func (b *Borrower) Backlog(a Address) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	if g := b.gates[a.Node]; g != nil {
		return g.backlog.Load()
	}
	return 0
}

// Do carries out one read or write of a loan. A write is durable when it succeeds. After a failure it may yet land,
// until the loan has been recalled. The error is an ErrUnreachable or ctx's own, unless the drive has failed.
func (b *Borrower) Do(ctx context.Context, loan LoanID, a Address, op device.Op, offset int64, data []byte) error {
	if b.Near(a) {
		s, err := b.local.lender(a.Session)
		if err != nil {
			return err
		}
		return s.runBorrowed(loan, a.Drive, device.Request{Op: op, Offset: offset, Data: data})
	}
	use := driveUse{a.Drive, op}
	g, window := b.gate(a, use)
	g.backlog.Add(int64(len(data)))
	defer g.backlog.Add(-int64(len(data)))
	share := min(int64(len(data)), maxShareBytes)
	if err := window.Acquire(ctx, share); err != nil {
		return err
	}
	defer window.Release(share)
	select {
	case g.turns <- struct{}{}:
		defer func() { <-g.turns }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if !b.Reaches(a) {
		return fmt.Errorf("%w: node %q has not answered lately", device.ErrUnreachable, a.Node)
	}
	// A failure is held against the gate only if it has answered nothing else meanwhile, as a busy link loses some connections.
	answers := g.answers.Load()
	c, err := b.connection(ctx, g, a)
	for dials := 1; err != nil && dials < maxDials && g.answers.Load() != answers; dials++ {
		answers = g.answers.Load()
		c, err = b.connection(ctx, g, a)
	}
	var outcome error
	if err == nil {
		h := header{kind: kindBorrowed, op: op, drive: a.Drive, offset: offset, span: int64(len(data))}
		outcome, err = c.borrow(ctx, h, loan, data, b.local.options.Timeouts)
	}
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	if err == nil || g.answers.Load() == answers {
		b.putBack(g, a, c, err)
	}
	if err != nil {
		return unreachable(err)
	}
	g.answers.Add(1)
	return outcome
}

// gate returns a drive's gate and its window. What was known of another session there is forgotten.
func (b *Borrower) gate(a Address, use driveUse) (*lendingGate, *semaphore.Weighted) {
	b.mu.Lock()
	defer b.mu.Unlock()
	g := b.gates[a.Node]
	if g == nil || g.session != a.Session {
		if g != nil {
			g.closeIdle()
		}
		g = &lendingGate{session: a.Session, turns: make(chan struct{}, connectionsPerGate), windows: make(map[driveUse]*semaphore.Weighted)}
		b.gates[a.Node] = g
	}
	if g.windows[use] == nil {
		g.windows[use] = semaphore.NewWeighted(use.windowBytes())
	}
	return g, g.windows[use]
}

// connection returns the one that was used last, or a new one.
func (b *Borrower) connection(ctx context.Context, g *lendingGate, a Address) (*connection, error) {
	timeouts := b.local.options.Timeouts
	b.mu.Lock()
	if last := len(g.idle) - 1; last >= 0 && time.Since(g.idle[last].since) < timeouts.Idle {
		c := g.idle[last].connection
		g.idle = g.idle[:last]
		b.mu.Unlock()
		return c, nil
	}
	g.closeIdle()
	b.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, timeouts.Connect)
	defer cancel()
	conn, err := b.dial(ctx, a.Node)
	if err != nil {
		return nil, err
	}
	c := newConnection(conn)
	if _, err := c.introduce(ctx, hello{Borrow: true, Node: a.Node, Session: a.Session}); err != nil {
		c.cut()
		return nil, err
	}
	c.narrow()
	return c, nil
}

// putBack keeps a connection, or notes its failure.
func (b *Borrower) putBack(g *lendingGate, a Address, c *connection, failure error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch current := b.gates[a.Node] == g; {
	case failure == nil && current:
		g.idle = append(g.idle, idleConnection{c, time.Now()})
	case failure == nil:
		c.cut()
	case current:
		g.failed = time.Now()
		g.closeIdle()
	}
}

func (g *lendingGate) closeIdle() {
	for _, c := range g.idle {
		c.cut()
	}
	g.idle = nil
}

// CloseIdle closes the connections that have no request.
func (b *Borrower) CloseIdle() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, g := range b.gates {
		g.closeIdle()
	}
}

// borrow sends a request and awaits the reply. It returns the request's outcome, and the failure for which it has cut the connection.
func (c *connection) borrow(ctx context.Context, h header, loan LoanID, data []byte, timeouts Timeouts) (outcome, err error) {
	stop := context.AfterFunc(ctx, c.cut)
	carried, into := data, data[:0]
	if h.op == device.Read {
		carried, into = nil, data
	}
	// The gate may leave the data unread while it waits for memory, so it is its pings that show whether it lives.
	sent := make(chan error, 1)
	go func() {
		sent <- c.sendStepwise(h, binary.BigEndian.AppendUint64(nil, uint64(loan)), carried, timeouts.Open)
	}()
	if outcome, err = c.awaitReply(into, timeouts.stall()); err != nil {
		c.cut()
	}
	if failed := <-sent; err == nil {
		err = failed
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		c.cut()
	}
	return outcome, err
}

func (c *connection) awaitReply(into []byte, patience time.Duration) (outcome, err error) {
	for {
		if err := c.conn.SetReadDeadline(time.Now().Add(patience)); err != nil {
			return nil, err
		}
		switch h, err := c.readHeader(); {
		case err != nil:
			return nil, err
		case h.kind == kindPing && h.length == 0:
		case h.kind == kindReply && h.failure != 0:
			return readReply(c, h, nil)
		case h.kind == kindReply && int(h.length) == len(into):
			return nil, c.readStepwise(into, patience)
		default:
			return nil, h.unexpected()
		}
	}
}
