package server

import (
	"context"
	"fmt"
	"net"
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

func (cs *connections) listen(address string) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("S3 can't listen: %w", err)
	}
	closed, markClosed := context.WithCancel(context.Background())
	return &listener{l, cs, closed.Done(), markClosed}, nil
}

// admit waits for a slot, and reports false if the listener closes first.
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

func (cs *connections) evictIdle() {
	var oldest *conn
	var oldestSince int64
	cs.mu.Lock()
	for c := range cs.open {
		if since := c.idleSince.Load(); since != 0 && (oldest == nil || since < oldestSince) {
			oldest, oldestSince = c, since
		}
	}
	cs.mu.Unlock()
	if oldest != nil {
		oldest.release()
	}
}

func (cs *connections) forget(c *conn) {
	cs.mu.Lock()
	delete(cs.open, c)
	cs.mu.Unlock()
	<-cs.slots
}

type listener struct {
	net.Listener
	connections *connections
	closed      <-chan struct{}
	markClosed  func()
}

func (l *listener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: socket, owner: l.connections}
	if !l.connections.admit(c, l.closed) {
		_ = socket.Close() // nothing was read or written
		return nil, net.ErrClosed
	}
	return c, nil
}

func (l *listener) Close() error {
	l.markClosed()
	return l.Listener.Close()
}
