// Package nettest is a network in memory, for tests of all that must survive what real networks and machines do.
//
// An address is a node's name, or that and a colon and a service. Connections behave as TCP does: they are buffered,
// keep their order and lose nothing from their middle. A partition holds bytes back without telling either end, and
// healing it delivers them, even if their sender has long since closed the connection or lost its power.
package nettest

import (
	"context"
	"net"
	"strings"
	"sync"
	"syscall"
)

// Network connects named nodes. A node exists once it is named. It is safe for concurrent use.
type Network struct {
	mu        sync.Mutex
	changed   sync.Cond // for those who dial and accept
	listeners map[string]*listener
	conns     map[*conn]bool
	held      map[route]bool
	isolated  map[string]bool
	paused    map[string]bool
	off       map[string]bool
}

type route struct{ from, to string }

// New returns a network in which every node reaches every other.
func New() *Network {
	n := &Network{
		listeners: make(map[string]*listener), conns: make(map[*conn]bool), held: make(map[route]bool),
		isolated: make(map[string]bool), paused: make(map[string]bool), off: make(map[string]bool),
	}
	n.changed.L = &n.mu
	return n
}

// Addr is an address on a Network.
type Addr string

// Network returns "nettest".
func (Addr) Network() string { return "nettest" }

func (a Addr) String() string { return string(a) }

func (a Addr) node() string {
	node, _, _ := strings.Cut(string(a), ":")
	return node
}

// change alters the network, and lets everybody who waits look again.
func (n *Network) change(alter func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	alter()
	for c := range n.conns {
		c.deliver()
	}
	n.changed.Broadcast()
}

// passes reports whether bytes get from one node to another.
func (n *Network) passes(from, to string) bool {
	return from == to || !n.held[route{from, to}] && !n.isolated[from] && !n.isolated[to]
}

// Partition holds back all that one node sends to another. The other direction is unaffected.
func (n *Network) Partition(from, to string) { n.change(func() { n.held[route{from, to}] = true }) }

// Heal undoes Partition, and delivers what was held back.
func (n *Network) Heal(from, to string) { n.change(func() { delete(n.held, route{from, to}) }) }

// Isolate holds back all that a node sends to other nodes, and they to it, until HealAll.
func (n *Network) Isolate(node string) { n.change(func() { n.isolated[node] = true }) }

// HealAll ends every partition and isolation.
func (n *Network) HealAll() {
	n.change(func() {
		clear(n.held)
		clear(n.isolated)
	})
}

// Reset breaks the connections between two nodes. Both ends are told, and what was held back is lost.
func (n *Network) Reset(a, b string) {
	n.change(func() {
		for c := range n.conns {
			if here, there := c.addr.node(), c.peer.addr.node(); here == a && there == b || here == b && there == a {
				c.reset, c.peer.reset = true, true
			}
		}
	})
}

// Pause makes a node's reads, writes, dials and accepts wait until Resume, while its buffers go on filling. Unlike
// SIGSTOP it can't stop the node's goroutines: their deadlines still pass, and they can close connections.
func (n *Network) Pause(node string) { n.change(func() { n.paused[node] = true }) }

// Resume undoes Pause.
func (n *Network) Resume(node string) { n.change(func() { delete(n.paused, node) }) }

// PowerOff closes a node's listeners and connections without a word to its peers. Dialing it takes until PowerOn.
func (n *Network) PowerOff(node string) {
	n.change(func() {
		n.off[node] = true
		delete(n.paused, node)
		for c := range n.conns {
			if c.addr.node() == node {
				c.vanish()
			}
		}
		for _, l := range n.listeners {
			if l.addr.node() == node {
				l.close()
			}
		}
	})
}

// PowerOn lets a node listen and dial again. A peer that writes to one of its old connections gets a reset.
func (n *Network) PowerOn(node string) { n.change(func() { delete(n.off, node) }) }

// Dial connects a node to an address. It waits while either direction is held back, or the other node is off.
func (n *Network) Dial(ctx context.Context, from, address string) (net.Conn, error) {
	defer context.AfterFunc(ctx, func() { n.change(func() {}) })()
	n.mu.Lock()
	defer n.mu.Unlock()
	to := Addr(address).node()
	for ctx.Err() == nil && !n.off[from] && (n.paused[from] || n.off[to] || !n.passes(from, to) || !n.passes(to, from)) {
		n.changed.Wait()
	}
	var err error
	switch l := n.listeners[address]; {
	case ctx.Err() != nil:
		err = ctx.Err()
	case n.off[from]:
		err = syscall.ENETDOWN
	case l == nil:
		err = syscall.ECONNREFUSED
	default:
		client, server := n.newConn(Addr(from)), n.newConn(l.addr)
		client.peer, server.peer = server, client
		l.backlog = append(l.backlog, server)
		n.changed.Broadcast()
		return client, nil
	}
	return nil, &net.OpError{Op: "dial", Net: "nettest", Addr: Addr(address), Err: err}
}

// Listen accepts connections to an address.
func (n *Network) Listen(address string) (net.Listener, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &listener{network: n, addr: Addr(address)}
	var err error
	switch {
	case n.off[l.addr.node()]:
		err = syscall.ENETDOWN
	case n.listeners[address] != nil:
		err = syscall.EADDRINUSE
	default:
		n.listeners[address] = l
		return l, nil
	}
	return nil, &net.OpError{Op: "listen", Net: "nettest", Addr: l.addr, Err: err}
}

type listener struct {
	network *Network
	addr    Addr
	backlog []*conn
	closed  bool
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Accept() (net.Conn, error) {
	n := l.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for !l.closed && (len(l.backlog) == 0 || n.paused[l.addr.node()]) {
		n.changed.Wait()
	}
	if l.closed {
		return nil, net.ErrClosed
	}
	c := l.backlog[0]
	l.backlog = l.backlog[1:]
	return c, nil
}

func (l *listener) Close() error {
	l.network.change(l.close)
	return nil
}

func (l *listener) close() {
	if l.closed {
		return
	}
	l.closed = true
	delete(l.network.listeners, string(l.addr))
	for _, c := range l.backlog {
		c.close()
	}
	l.backlog = nil
}
