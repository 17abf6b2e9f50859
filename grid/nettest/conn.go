package nettest

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// BufferBytes is how much a connection takes in each direction before a write waits for the reader.
const BufferBytes = 256 << 10

// conn is one end of a connection. The network's mutex guards it.
type conn struct {
	network *Network
	addr    Addr
	peer    *conn
	changed sync.Cond
	writing sync.Mutex // keeps concurrent writes whole

	incoming bytes.Buffer
	arrived  int  // of incoming; the rest is held back
	peerLeft bool // the news that the peer has closed has arrived
	closed   bool
	vanished bool // closed by a power cut, which tells nobody
	reset    bool

	readBy, writeBy deadline
}

type deadline struct {
	at    time.Time
	timer *time.Timer
}

func (d *deadline) passed() bool { return !d.at.IsZero() && !time.Now().Before(d.at) }

func (n *Network) newConn(addr Addr) *conn {
	c := &conn{network: n, addr: addr}
	c.changed.L = &n.mu
	n.conns[c] = true
	return c
}

// deliver brings this end what the peer has sent, if the way is open.
func (c *conn) deliver() {
	n, here, there := c.network, c.addr.node(), c.peer.addr.node()
	if n.passes(there, here) {
		c.arrived, c.peerLeft = c.incoming.Len(), c.peer.closed && !c.peer.vanished
		if c.peer.vanished && c.peer.incoming.Len() > 0 && !n.off[there] && n.passes(here, there) {
			c.reset = true
		}
	}
	c.changed.Broadcast()
}

// failure returns why this end can't be used at all.
func (c *conn) failure(by *deadline) error {
	switch {
	case c.closed:
		return net.ErrClosed
	case by.passed():
		return os.ErrDeadlineExceeded
	case c.reset && !c.paused():
		return syscall.ECONNRESET
	}
	return nil
}

func (c *conn) paused() bool { return c.network.paused[c.addr.node()] }

func (c *conn) Read(p []byte) (int, error) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	for ; ; c.changed.Wait() {
		switch err := c.failure(&c.readBy); {
		case err != nil || len(p) == 0:
			return 0, err
		case c.paused():
		case c.arrived > 0:
			n, _ := c.incoming.Read(p[:min(len(p), c.arrived)])
			c.arrived -= n
			c.peer.changed.Broadcast()
			return n, nil
		case c.peerLeft:
			return 0, io.EOF
		}
	}
}

func (c *conn) Write(p []byte) (written int, err error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	for {
		room := BufferBytes - c.peer.incoming.Len()
		switch err := c.failure(&c.writeBy); {
		case err != nil || written == len(p):
			return written, err
		case c.peerLeft && !c.paused():
			return written, syscall.EPIPE
		case room == 0 || c.paused():
			c.changed.Wait()
			continue
		}
		n, _ := c.peer.incoming.Write(p[written:min(len(p), written+room)])
		c.peer.deliver()
		if c.peer.vanished {
			c.deliver()
		}
		if written += n; written == len(p) {
			return written, nil
		}
	}
}

func (c *conn) Close() error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.close()
	return nil
}

func (c *conn) close() {
	c.closed = true
	c.changed.Broadcast()
	c.peer.deliver()
	if c.peer.closed {
		delete(c.network.conns, c)
		delete(c.network.conns, c.peer)
	}
}

func (c *conn) vanish() {
	if !c.closed {
		c.vanished = true
		c.incoming.Reset()
		c.close()
	}
}

func (c *conn) LocalAddr() net.Addr  { return c.addr }
func (c *conn) RemoteAddr() net.Addr { return c.peer.addr }

func (c *conn) SetDeadline(t time.Time) error      { return c.set(t, &c.readBy, &c.writeBy) }
func (c *conn) SetReadDeadline(t time.Time) error  { return c.set(t, &c.readBy) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.set(t, &c.writeBy) }

func (c *conn) set(t time.Time, deadlines ...*deadline) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	for _, d := range deadlines {
		if d.timer != nil {
			d.timer.Stop()
		}
		*d = deadline{at: t}
		if !t.IsZero() {
			d.timer = time.AfterFunc(time.Until(t), c.wake)
		}
	}
	return nil
}

func (c *conn) wake() {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.changed.Broadcast()
}
