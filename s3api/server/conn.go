package server

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The values of due that are no times.
const (
	notDue  = 0
	evicted = -1
)

const (
	// maxHandshakeBytes is the most that a client may send in a TLS handshake, in which it shows no certificate.
	maxHandshakeBytes = 32 << 10
	// smallRecordBytes is how much TLS may buffer before it is charged tlsRecordBytes.
	smallRecordBytes = 4 << 10
)

var errLongHandshake = errors.New("the handshake has over 32 KiB")

// conn is a client's socket, below TLS. That of a Guest has no socket, and is never due.
type conn struct {
	*net.TCPConn
	guest *Guest
	raw   syscall.RawConn
	owner *connections
	// ctx is that of its requests. It ends when the connection is aborted.
	ctx    context.Context
	cancel context.CancelFunc

	// due is the time, on the owner's clock, from which the connection may be evicted for keeping the server waiting.
	due atomic.Int64
	// doubtfulSince is the time from which a paused transfer, which has credit left, may or may not go on. It is zero
	// if the client has been seen to go on after a pause.
	doubtfulSince atomic.Int64
	idle          atomic.Bool   // no request is under way
	answered      atomic.Uint64 // rises when a request has ended, and when the connection has
	held          atomic.Int64  // its share of the owner's memory

	// The rest belongs to its session.
	unread        bool // the latest request was answered before its body ended
	secure        bool
	largeRecords  bool // tlsRecordBytes have been reserved
	handshakeLeft int  // negative after the handshake
	sending
}

func newConn(ctx context.Context, socket *net.TCPConn, owner *connections, secure bool) *conn {
	c := &conn{TCPConn: socket, owner: owner, secure: secure, handshakeLeft: maxHandshakeBytes}
	c.raw, _ = socket.SyscallConn() // it fails only for a nil socket
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.idle.Store(true)
	return c
}

// await gives the client's next bytes a deadline, and lets the connection be evicted once grace has passed.
// It reports false if that has happened already.
func (c *conn) await(now time.Time, grace, patience time.Duration) bool {
	_ = c.SetReadDeadline(now.Add(patience)) // on a closed socket the read fails as well
	return c.setDue(c.owner.clock(now) + grace)
}

// setDue reports false if the connection has been evicted.
func (c *conn) setDue(due time.Duration) bool {
	for {
		old := c.due.Load()
		if old == evicted {
			return false
		}
		if c.due.CompareAndSwap(old, int64(due)) {
			return true
		}
	}
}

func (c *conn) Read(p []byte) (int, error) {
	switch {
	case !c.secure:
		return c.TCPConn.Read(p)
	case c.handshakeLeft == 0:
		return 0, errLongHandshake
	case len(p) > smallRecordBytes && !c.expectLargeRecords(small): // p is the free part of the buffer of TLS
		return 0, errBusy()
	case c.handshakeLeft < 0:
		return c.TCPConn.Read(p)
	}
	n, err := c.TCPConn.Read(p[:min(len(p), c.handshakeLeft)])
	c.handshakeLeft -= n
	// TLS keeps the messages of a handshake in a second buffer.
	if maxHandshakeBytes-c.handshakeLeft > smallRecordBytes && !c.reserve(2*int64(n), small) {
		return 0, errBusy()
	}
	return n, err
}

func (c *conn) expectLargeRecords(p priority) bool {
	c.largeRecords = c.largeRecords || c.reserve(tlsRecordBytes, p)
	return c.largeRecords
}

// poll reports whether any of the events, or an error, has happened on the socket.
func poll(fd uintptr, events int16) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: events}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n != 0
		}
	}
}

// ready is poll, and true of a closed socket.
func (c *conn) ready(events int16) bool {
	ready := true
	_ = c.raw.Control(func(fd uintptr) { ready = poll(fd, events) })
	return ready
}

// hasArrivals reports whether the server, rather than the client, is the one who is late with a read.
func (c *conn) hasArrivals() bool { return !c.ignoresArrivals.Load() && c.ready(unix.POLLIN) }

// Close lingers if the client may still be sending. Closing at once would reset the connection, and a
// client that reads only after it has sent everything would never see why it was refused.
func (c *conn) Close() error {
	if c.unread && c.failure == nil && c.CloseWrite() == nil {
		c.idle.Store(true)
		c.answered.Add(1)
		c.ignoresArrivals.Store(true)
		c.await(time.Now(), 0, c.owner.stall)
		_, _ = io.Copy(io.Discard, c.TCPConn) // any end will do
	}
	c.cancel()
	_ = c.TCPConn.Close() // the client has all that it will get
	c.owner.forget(c)
	c.answered.Add(1)
	return nil
}

// evict aborts the connection, unless the client has moved since it was seen to be due.
func (c *conn) evict(due time.Duration) bool {
	if due <= notDue || !c.due.CompareAndSwap(int64(due), evicted) {
		return false
	}
	c.abort()
	return true
}

// abort makes all that the session waits for fail, so that it ends and calls Close.
func (c *conn) abort() {
	if c.guest != nil {
		c.cancel()
		return
	}
	c.due.Store(evicted)
	if c.ignoresArrivals.Load() && !c.idle.Load() {
		c.discardUnsent()
	}
	c.cancel()
	_ = c.TCPConn.Close() // it fails only if it is closed already
}
