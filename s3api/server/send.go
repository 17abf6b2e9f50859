package server

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// checksPerStall is how often in a stall timeout a blocked write looks at what the client has taken.
	checksPerStall = 30
	// steadyBytes is what the slowest steady client moves in a stall timeout: 8 KiB a second by default.
	steadyBytes = 240 << 10
	// maxCreditStalls is for how many stall timeouts a client may be believed to be reading what it took earlier.
	maxCreditStalls = 10
	// maxUnsentBytes is what the kernel queues of a download that is sent piece by piece, as memory is short.
	maxUnsentBytes = 128 << 10
)

// sending is the writing half of a conn.
//
// A write's return says little about the client. The kernel wakes a writer only when a third of the
// socket's buffer, which may have megabytes, is free. And the client's kernel takes bytes in bursts, with
// silence while its program reads them. So progress is what the client has acknowledged, and each
// burst earns credit: the time that the slowest steady client needs to read it.
type sending struct {
	pieces  [2][]byte
	pending net.Buffers
	failure error // the client has stalled

	sent, taken int64         // bytes given to the kernel, and those of them that have earned credit
	credit      time.Duration // negative when it is overdrawn
	silence     time.Duration // waited since credit was last earned

	// These are about the current response.
	checked  bool // a write has been blocked until a check
	reading  bool // the client has taken more after that
	narrowed bool // the socket has maxUnsentBytes

	// ignoresArrivals is set while what the client sends is no progress: a write is blocked, or the connection is closing.
	ignoresArrivals atomic.Bool
}

// steadyTime returns how long the slowest steady client takes over so many bytes, up to maxCreditStalls.
func (cs *connections) steadyTime(bytes int64) time.Duration {
	return cs.stall / steadyBytes * time.Duration(min(bytes, maxCreditStalls*steadyBytes))
}

func (c *conn) Write(p []byte) (int, error) { return c.write(p, nil) }

// write sends both slices with one system call if it can.
func (c *conn) write(first, second []byte) (written int, _ error) {
	if len(first)+len(second) == 0 {
		return 0, nil
	}
	c.pieces = [2][]byte{first, second}
	c.pending = c.pieces[:]
	err := c.whileTaken(func() error {
		n, err := c.pending.WriteTo(c.TCPConn)
		written, c.sent = written+int(n), c.sent+n
		return err
	})
	return written, err
}

// hasRoom reports whether a piece of a download can be written without waiting.
func (c *conn) hasRoom() bool {
	if !c.narrowed {
		c.narrowed = true
		c.limitUnsent(maxUnsentBytes)
	}
	return c.ready(unix.POLLOUT)
}

func (c *conn) awaitRoom() error {
	return c.whileTaken(func() error {
		return c.raw.Write(func(fd uintptr) bool { return poll(fd, unix.POLLOUT) })
	})
}

// limitUnsent takes zero for the system's default.
func (c *conn) limitUnsent(bytes int) {
	_ = c.raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) // without it the kernel only holds more
	})
}

// discardUnsent makes closing the socket free its queue, which the kernel would go on offering for minutes.
func (c *conn) discardUnsent() { _ = c.SetLinger(0) } // it fails only on a closed socket

func (c *conn) endResponse() {
	if c.narrowed {
		c.limitUnsent(0)
	}
	c.checked, c.reading, c.narrowed = false, false, false
}

// whileTaken repeats a write that times out, for as long as the client makes progress.
func (c *conn) whileTaken(write func() error) error {
	interval := c.owner.stall / checksPerStall
	for blocked := false; c.failure == nil; blocked = true {
		_ = c.SetWriteDeadline(time.Now().Add(interval)) // on a closed socket the write fails as well
		err := write()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			if blocked {
				c.setDue(notDue)
				c.doubtfulSince.Store(0)
				c.ignoresArrivals.Store(false)
			}
			return err
		}
		if c.checkProgress(interval); c.credit < -c.owner.stall {
			c.failure = err
			c.discardUnsent()
		}
	}
	return c.failure
}

// checkProgress follows each interval for which a write has been blocked.
func (c *conn) checkProgress(interval time.Duration) {
	if taken := c.acknowledged(); taken-c.taken >= MinProgressBytes {
		c.credit = min(max(c.credit, 0)+c.owner.steadyTime(taken-c.taken), maxCreditStalls*c.owner.stall)
		c.taken, c.silence, c.reading = taken, 0, c.checked
	} else {
		c.credit, c.silence = c.credit-interval, c.silence+interval
	}
	c.checked = true
	c.ignoresArrivals.Store(true)
	now := c.owner.clock(time.Now())
	if overdrawn := -c.credit - 2*interval; overdrawn > 0 {
		c.setDue(max(now-overdrawn, 1))
	} else {
		c.setDue(notDue)
	}
	if c.reading && c.silence < c.owner.stall {
		c.doubtfulSince.Store(0)
	} else {
		c.doubtfulSince.CompareAndSwap(0, int64(now))
	}
}

// acknowledged returns how many bytes have reached the client's machine.
func (c *conn) acknowledged() int64 {
	acknowledged := c.taken
	_ = c.raw.Control(func(fd uintptr) { // a closed socket makes no progress
		if queued, err := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); err == nil {
			acknowledged = c.sent - int64(queued)
		}
	})
	return acknowledged
}
