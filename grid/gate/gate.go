package gate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// DefaultMemoryBytes is a gate's budget for the data of other nodes' requests.
const DefaultMemoryBytes = 192 << 20

// longAgo is the instant of a ping that no lease can rest on.
const longAgo = time.Duration(math.MinInt64 / 4)

// Options configure a Gate. The first four are required.
type Options struct {
	Node string
	// Queue reaches the node's own drives. The gate doesn't close it.
	Queue device.Queue
	// Paths returns the paths of the node's configured drives, and must not wait for any of them.
	// A head may open other paths too, to add drives.
	Paths func() []string
	Terms TermStore
	// MemoryBytes is shared equally by the ring, writes, reads and borrowers. A request larger than its share runs alone.
	MemoryBytes int64
	Clock       Clock
	Timeouts    Timeouts
	Defects     Defects
}

// Gate stands between a node's drives and the heads of its grid. It is safe for concurrent use.
type Gate struct {
	options Options
	buffers [lanes]*buffer.Pool // none for the control lane
	closed  chan struct{}

	lent      *buffer.Pool // for the requests of borrowers
	borrowers atomic.Int32 // counts their connections

	saving sync.Mutex // taken before mu
	saved  uint64

	mu       sync.Mutex
	term     uint64
	latest   sessionID
	sessions map[sessionID]*session // at most one, if there is a fence
	drives   map[string]*drive      // from the start of their opening until they are released
	// heard is when the latest head was last answered, and heardOlder when any before it was.
	heard, heardOlder time.Duration
	// sign is when any head was last answered, and olderSign when one before the latest was. No goodbye takes these back.
	sign, olderSign time.Duration
	longestLease    time.Duration
}

// New returns a gate that refuses the terms below the saved one.
func New(options Options) (*Gate, error) {
	if options.Node == "" || options.Queue == nil || options.Paths == nil || options.Terms == nil {
		return nil, errors.New("a gate needs its node's name, queue, paths and store of terms")
	}
	term, err := options.Terms.Load()
	if err != nil {
		return nil, fmt.Errorf("read the highest term: %w", err)
	}
	options.MemoryBytes = cmp.Or(options.MemoryBytes, DefaultMemoryBytes)
	options.Timeouts = options.Timeouts.withDefaults()
	if options.Clock == nil {
		options.Clock = SystemClock{}
	}
	g := &Gate{
		options: options, closed: make(chan struct{}), saved: term, term: term,
		sessions: make(map[sessionID]*session), drives: make(map[string]*drive),
		// The process before this one may have answered a ping just now.
		heard: longAgo, heardOlder: options.Clock.Boot(), sign: options.Clock.Boot(), longestLease: options.Timeouts.Lease,
	}
	for l := ringLane; l < lanes; l++ {
		g.buffers[l] = buffer.NewElasticPool(g.laneBytes())
	}
	g.lent = buffer.NewElasticPool(g.laneBytes())
	return g, nil
}

func (g *Gate) laneBytes() int64 { return g.options.MemoryBytes / int64(lanes-ringLane+1) }

// windowBytes is a drive's share of a lane's memory.
func (g *Gate) windowBytes() int64 { return g.laneBytes() / int64(max(4, len(g.options.Paths()))) }

// Info returns what a probe of the gate would.
func (g *Gate) Info() Info {
	g.mu.Lock()
	defer g.mu.Unlock()
	return Info{Version: Version, Node: g.options.Node, Wall: g.options.Clock.Wall(), Term: g.term}
}

// Close ends the session and closes its drives. It waits for them no longer than Timeouts.Release.
func (g *Gate) Close() error {
	g.mu.Lock()
	if isClosed(g.closed) {
		g.mu.Unlock()
		return nil
	}
	close(g.closed)
	for _, s := range g.sessions {
		s.endLocked(g.stopped())
	}
	drives := slices.Collect(maps.Values(g.drives))
	g.mu.Unlock()
	g.awaitRelease(drives)
	for _, pool := range g.buffers[ringLane:] {
		pool.Close()
	}
	g.lent.Close()
	return nil
}

func (g *Gate) stopped() error {
	return fmt.Errorf("%w: node %s is stopping", device.ErrUnreachable, g.options.Node)
}

func (g *Gate) awaitRelease(drives []*drive) {
	ctx, cancel := context.WithTimeout(context.Background(), g.options.Timeouts.Release)
	defer cancel()
	for _, d := range drives {
		select {
		case <-d.released:
		case <-ctx.Done():
		}
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// attach starts a session in place of the present one, once its term is saved. It waits for no drive.
func (g *Gate) attach(h hello) (*session, welcome, error) {
	if h.Node != g.options.Node {
		return nil, welcome{}, fmt.Errorf("the node at this address is %s, not %q", g.options.Node, h.Node)
	}
	g.saving.Lock()
	defer g.saving.Unlock()
	if err := g.fence(h); err != nil {
		return nil, welcome{}, err
	}
	if h.Term > g.saved {
		if err := g.options.Terms.Save(h.Term); err != nil {
			return nil, welcome{}, unreachable(fmt.Errorf("node %s can't save term %d: %w", g.options.Node, h.Term, err))
		}
		g.saved = h.Term
	}
	w := welcome{Paths: g.options.Paths(), Info: g.Info()}

	g.mu.Lock()
	defer g.mu.Unlock()
	if isClosed(g.closed) {
		return nil, welcome{}, g.stopped()
	}
	if h.Session.Head != g.latest.Head {
		g.heardOlder, g.olderSign = max(g.heardOlder, g.heard), g.sign
	}
	// The welcome counts as the answer to a first ping.
	g.latest, g.heard, g.longestLease = h.Session, g.options.Clock.Boot(), max(g.longestLease, h.Lease)
	w.OlderPing, w.OlderLease = g.heard-g.heardOlder, g.longestLease
	g.sign, w.OlderSign = g.heard, g.heard-g.olderSign
	s := &session{gate: g, id: h.Session, term: h.Term, drives: make(map[uint32]*drive)}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	g.sessions[s.id] = s
	return s, w, nil
}

// fence refuses a hello, or else raises the term and ends the session that it replaces.
func (g *Gate) fence(h hello) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case isClosed(g.closed):
		return g.stopped()
	case h.Term < g.term && !g.options.Defects.NoFence:
		return g.fenced(h.Term)
	case h.Session.Head == g.latest.Head && h.Session.Attempt <= g.latest.Attempt:
		return unreachable(errors.New("a later attempt to connect has overtaken this one"))
	}
	g.term = max(g.term, h.Term)
	for _, s := range g.sessions {
		switch {
		case g.options.Defects.NoFence && s.id.Head != h.Session.Head:
		case s.term < h.Term:
			s.endLocked(g.fenced(s.term))
		default:
			s.endLocked(unreachable(errors.New("another session of the same term has replaced this one")))
		}
	}
	return nil
}

// fenced is the answer to a head of an older term. The caller holds mu.
func (g *Gate) fenced(term uint64) error {
	return fmt.Errorf("%w: node %s has seen term %d, and this is term %d", device.ErrFenced, g.options.Node, g.term, term)
}

// join adds a connection to the session that it names.
func (g *Gate) join(h hello, c *connection) (*session, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[h.Session]
	switch {
	case s == nil && h.Term < g.term && !g.options.Defects.NoFence:
		return nil, g.fenced(h.Term)
	case s == nil:
		return nil, unreachable(errors.New("the session has ended"))
	case h.Lane >= lanes || s.term != h.Term || s.connections[h.Lane] != nil:
		return nil, fmt.Errorf("%w: the session has no place for connection %d", errMalformed, h.Lane)
	}
	s.connections[h.Lane] = c
	return s, nil
}
