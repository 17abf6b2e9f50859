package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// conn is a client's socket, below TLS.
type conn struct {
	net.Conn
	owner     *connections
	idleSince atomic.Int64 // Unix nanoseconds; 0 while a request is under way
	unread    atomic.Bool  // the latest request was answered before its body ended
	released  sync.Once
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, socketOf(c))
}

func socketOf(c net.Conn) *conn {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	socket, _ := c.(*conn)
	return socket
}

func noteState(c net.Conn, state http.ConnState) {
	socket := socketOf(c)
	if state == http.StateIdle {
		socket.unread.Store(false)
		socket.idleSince.Store(time.Now().UnixNano())
	} else {
		socket.idleSince.Store(0)
	}
}

// Write gives up on a client that takes too little for too long, however large p is.
func (c *conn) Write(p []byte) (int, error) {
	for written := 0; ; {
		if err := c.SetWriteDeadline(time.Now().Add(c.owner.stall)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		written += n
		if err == nil || n < MinProgressBytes || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite lets net/http end a response without resetting the connection.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

// Close lingers if the client may still be sending. Closing at once would reset the connection, and a
// client that reads only after it has sent everything would never see why it was refused.
func (c *conn) Close() error {
	if !c.unread.Swap(false) {
		c.release()
		return nil
	}
	go func() {
		defer c.release()
		if c.CloseWrite() == nil && c.SetReadDeadline(time.Now().Add(c.owner.stall)) == nil {
			_, _ = io.Copy(io.Discard, c.Conn) // any end will do
		}
	}()
	return nil
}

func (c *conn) release() {
	c.released.Do(func() {
		_ = c.Conn.Close() // the client has all that it will get
		c.owner.forget(c)
	})
}
