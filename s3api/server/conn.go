package server

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// The values of idleSince that are no times.
const (
	busy    = 0
	fresh   = -1 // no request has begun yet
	evicted = -2
)

// conn is a client's socket, below TLS.
type conn struct {
	*net.TCPConn
	owner     *connections
	idleSince atomic.Int64 // Unix nanoseconds
	released  sync.Once

	// The rest belongs to its session.
	unread  bool // the latest request was answered before its body ended
	pieces  [2][]byte
	pending net.Buffers
}

func (c *conn) allow(now time.Time, wait time.Duration) {
	_ = c.SetReadDeadline(now.Add(wait)) // on a closed socket the read fails as well
}

func (c *conn) Write(p []byte) (int, error) { return c.write(p, nil) }

// write sends both slices with one system call if it can. It gives up on a
// client that takes too little for too long, however much there is.
func (c *conn) write(first, second []byte) (written int, _ error) {
	if len(first)+len(second) == 0 {
		return 0, nil
	}
	c.pieces = [2][]byte{first, second}
	for c.pending = c.pieces[:]; ; {
		if err := c.SetWriteDeadline(time.Now().Add(c.owner.stall)); err != nil {
			return written, err
		}
		n, err := c.pending.WriteTo(c.TCPConn)
		if written += int(n); err == nil || n < MinProgressBytes || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// Close lingers if the client may still be sending. Closing at once would reset the connection, and a
// client that reads only after it has sent everything would never see why it was refused.
func (c *conn) Close() error {
	if c.unread && c.CloseWrite() == nil {
		now := time.Now()
		c.allow(now, c.owner.stall)
		c.idleSince.Store(now.UnixNano())
		_, _ = io.Copy(io.Discard, c.TCPConn) // any end will do
	}
	c.release()
	return nil
}

// evict closes the connection, unless a request has begun since it was seen idle.
func (c *conn) evict(since int64) {
	if since != busy && c.idleSince.CompareAndSwap(since, evicted) {
		c.release()
	}
}

func (c *conn) release() {
	c.released.Do(func() {
		_ = c.TCPConn.Close() // the client has all that it will get
		c.owner.forget(c)
	})
}
