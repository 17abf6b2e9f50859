package gate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// Dialer makes a connection that a node will pass to its [Gate.Serve].
type Dialer func(ctx context.Context, node string) (net.Conn, error)

// QueueOptions configure a Queue.
type QueueOptions struct {
	Term uint64
	// Local is the gate of the head's own node, if it has one. That node too must be connected.
	Local    *Gate
	Dial     Dialer
	Clock    Clock
	Timeouts Timeouts
}

// Queue is the [device.Queue] of one head for one term. Its drives are named as by [device.OnNode].
//
// A write is durable when it ends, so a Flush only checks that its drive is still in reach. When a node's
// session ends, its drives fail with device.ErrUnreachable for good; they must be opened again after
// [Queue.Connect]. Once any node has seen a higher term, everything fails with device.ErrFenced.
type Queue struct {
	options   QueueOptions
	id        uint64
	lease     *Lease
	changed   chan struct{}
	fenced    chan struct{}
	idleCalls sync.Pool
	lending   lending

	mu        sync.Mutex
	nodes     map[string]*node
	attempts  uint64
	olderSign time.Duration // the latest at which an attached node has answered an earlier head
	ended     error         // why it connects no more
}

// node is what a queue knows of a node.
type node struct {
	connecting chan struct{} // holds a token during Connect
	link       link          // nil unless it is connected
	state      NodeState
}

// link is the head's end of a session.
type link interface {
	// start begins to ping, and to watch for the session's end.
	start()
	open(path string) (device.Device, error)
	create(path string, size int64) error
	paths() ([]string, error)
	// recall returns once the gate refuses a loan and all before oldest, and has none of the loan's requests.
	recall(id, oldest LoanID) error
	// goodbye ends the session in order, and waits a bounded time for that.
	goodbye(noLeaseLeft bool)
	// fail ends the session at once.
	fail(cause error)
}

// NodeState describes a node as the head sees it.
type NodeState struct {
	Connected bool
	// Err says why the node isn't connected.
	Err error
	// Sessions counts the times that it has been connected. Drives that were opened at a lower count are dead.
	Sessions int
	// Paths lists its configured drives, as NODE:PATH, when it was last connected.
	Paths []string
	// ClockOffset is how far its wall clock was then ahead of the head's.
	ClockOffset time.Duration
}

// NewQueue returns a queue with no node connected.
func NewQueue(options QueueOptions) *Queue {
	options.Timeouts = options.Timeouts.withDefaults()
	if options.Clock == nil {
		options.Clock = SystemClock{}
	}
	return &Queue{
		options: options, id: rand.Uint64() | 1, lease: newLease(options.Clock, options.Timeouts),
		changed: make(chan struct{}, 1), fenced: make(chan struct{}), nodes: make(map[string]*node),
		lending: lending{recalls: make(chan struct{}, maxRecalls), oldest: 1, open: make(map[LoanID][]link)},
	}
}

// Lease returns the head's read lease.
func (q *Queue) Lease() *Lease { return q.lease }

// Changed gets a value after a node was connected or lost. It has one reader, and changes may share a value.
func (q *Queue) Changed() <-chan struct{} { return q.changed }

// Fenced is closed when a node has said that it serves a higher term.
func (q *Queue) Fenced() <-chan struct{} { return q.fenced }

// State describes a node.
func (q *Queue) State(name string) NodeState {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := q.nodes[name]
	if n == nil {
		return NodeState{Err: notConnected(name)}
	}
	state := n.state
	state.Paths = slices.Clone(state.Paths)
	return state
}

func notConnected(name string) error {
	return fmt.Errorf("%w: node %q is not connected", device.ErrUnreachable, name)
}

// Connect starts a session with a node, which fences all older heads there. It does nothing if the node is
// connected. It fails with device.ErrFenced or device.ErrUnreachable; the latter may also be an ErrVersion.
func (q *Queue) Connect(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, q.options.Timeouts.Connect)
	defer cancel()
	n := q.node(name)
	select {
	case n.connecting <- struct{}{}:
		defer func() { <-n.connecting }()
	case <-ctx.Done():
		return unreachable(context.Cause(ctx))
	}
	q.mu.Lock()
	q.attempts++
	h := hello{Node: name, Term: q.options.Term, Session: sessionID{q.id, q.attempts}, Lease: q.options.Timeouts.Lease}
	connected, ended := n.link != nil, q.ended
	q.mu.Unlock()
	if connected || ended != nil {
		return ended
	}

	connect := q.connectRemote
	if local := q.options.Local; local != nil && local.options.Node == name {
		connect = q.connectLocal
	}
	l, a, err := connect(ctx, h)
	if err != nil {
		if !device.Away(err) {
			err = fmt.Errorf("%w: %w", device.ErrUnreachable, err)
		}
		err = fmt.Errorf("connect to node %s: %w", name, err)
		q.lost(name, nil, err)
		return err
	}
	return q.adopt(n, l, a)
}

// attachment is a gate's welcome, with the head's own times around it.
type attachment struct {
	welcome
	sent     time.Duration
	received time.Time
}

func (q *Queue) node(name string) *node {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.nodes[name] == nil {
		q.nodes[name] = &node{connecting: make(chan struct{}, 1), state: NodeState{Err: notConnected(name)}}
	}
	return q.nodes[name]
}

func (q *Queue) adopt(n *node, l link, a attachment) error {
	q.lease.attached(a.Node, a.sent, a.welcome)
	q.mu.Lock()
	q.olderSign = max(q.olderSign, q.options.Clock.Boot()-max(0, a.OlderSign))
	ended := q.ended
	if ended == nil {
		n.link = l
		n.state = NodeState{Connected: true, Sessions: n.state.Sessions + 1, Paths: onNode(a.Node, a.Paths), ClockOffset: a.Wall.Sub(a.received)}
		q.announce()
	}
	q.mu.Unlock()
	if ended != nil {
		l.fail(ended)
		return ended
	}
	l.start()
	return nil
}

func onNode(node string, paths []string) []string {
	names := make([]string, len(paths))
	for i, path := range paths {
		names[i] = device.OnNode(node, path)
	}
	return names
}

func (q *Queue) announce() {
	select {
	case q.changed <- struct{}{}:
	default:
	}
}

// lost notes that a session has ended, or with a nil link that none could be made.
// It is called before any request fails for that cause.
func (q *Queue) lost(name string, l link, cause error) {
	var others []link
	q.mu.Lock()
	if n := q.nodes[name]; n.link == l {
		n.link, n.state.Connected, n.state.Err = nil, false, cause
		if l != nil {
			q.announce()
		}
	}
	if errors.Is(cause, device.ErrFenced) && q.ended == nil {
		others, _ = q.endLocked(cause)
		close(q.fenced)
	}
	q.mu.Unlock()
	for _, other := range others {
		other.fail(cause)
	}
}

// endLocked ends the lease and takes away the links, which the caller must end.
func (q *Queue) endLocked(cause error) (links []link, noLeaseLeft bool) {
	q.ended, noLeaseLeft = cause, q.lease.end(cause)
	for _, n := range q.nodes {
		if n.link != nil {
			links = append(links, n.link)
		}
		n.link, n.state.Connected, n.state.Err = nil, false, cause
	}
	q.announce()
	return links, noLeaseLeft
}

// Disconnect ends the session with a node, if there is one. Its drives fail as if it had fallen silent.
func (q *Queue) Disconnect(name string) {
	if l, err := q.link(name); err == nil {
		l.fail(notConnected(name))
	}
}

// Close gives up the lease and then says goodbye to the nodes, so that the next head need not wait.
// Requests that are still under way fail.
func (q *Queue) Close() error {
	var links []link
	var noLeaseLeft bool
	q.mu.Lock()
	if q.ended == nil {
		links, noLeaseLeft = q.endLocked(errClosed)
	}
	q.mu.Unlock()
	var leaving sync.WaitGroup
	for _, l := range links {
		leaving.Go(func() { l.goodbye(noLeaseLeft) })
	}
	leaving.Wait()
	return nil
}

func (q *Queue) link(name string) (link, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch n := q.nodes[name]; {
	case q.ended != nil:
		return nil, q.ended
	case name == "":
		return nil, errors.New("a drive of a grid is named NODE:PATH")
	case n == nil:
		return nil, notConnected(name)
	case n.link == nil:
		return nil, n.state.Err
	default:
		return n.link, nil
	}
}

// Name returns that of the queue of the head's own node, or "grid" if it has none.
func (q *Queue) Name() string {
	if q.options.Local == nil {
		return "grid"
	}
	return q.options.Local.options.Queue.Name()
}

// Paths asks a node for its configured drives, and returns them as NODE:PATH.
func (q *Queue) Paths(name string) ([]string, error) {
	l, err := q.link(name)
	if err != nil {
		return nil, err
	}
	paths, err := l.paths()
	return onNode(name, paths), err
}

// Create makes a sparse image on a node.
func (q *Queue) Create(name string, size int64) error {
	node, path := device.SplitNode(name)
	l, err := q.link(node)
	if err != nil {
		return &fs.PathError{Op: "create", Path: name, Err: err}
	}
	if err := l.create(path, size); err != nil {
		return fmt.Errorf("node %s: %w", node, err)
	}
	return nil
}

// Open claims a drive of a connected node. The Device is also a [device.Sparse] and a [device.Partitioned].
func (q *Queue) Open(name string) (device.Device, error) {
	node, path := device.SplitNode(name)
	l, err := q.link(node)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	dev, err := l.open(path)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", node, err)
	}
	return dev, nil
}
