package link

import (
	"net"
	"sync"
)

// corkBytes is how much a corked connection gathers for one write.
const corkBytes = 256 << 10

// corkedConn lies under TLS, which otherwise makes a system call for each record of 16 KiB.
type corkedConn struct {
	net.Conn
	spares *sync.Pool

	mu       sync.Mutex
	gathered *[]byte // nil unless it is corked
}

func newCorkedConn(raw net.Conn, spares *sync.Pool) *corkedConn {
	return &corkedConn{Conn: raw, spares: spares}
}

func (c *corkedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		return c.Conn.Write(p)
	}
	if len(*c.gathered)+len(p) > corkBytes {
		if err := c.flush(); err != nil {
			return 0, err
		}
	}
	*c.gathered = append(*c.gathered, p...)
	return len(p), nil
}

func (c *corkedConn) flush() error {
	_, err := c.Conn.Write(*c.gathered)
	*c.gathered = (*c.gathered)[:0]
	return err
}

// Cork gathers what is written from now on into large writes. Uncork must follow.
func (c *Conn) Cork() {
	cork := c.cork
	cork.mu.Lock()
	defer cork.mu.Unlock()
	if cork.gathered != nil {
		return
	}
	if cork.gathered, _ = cork.spares.Get().(*[]byte); cork.gathered == nil {
		cork.gathered = new(make([]byte, 0, corkBytes))
	}
}

// Uncork sends what has been gathered.
func (c *Conn) Uncork() error {
	cork := c.cork
	cork.mu.Lock()
	defer cork.mu.Unlock()
	if cork.gathered == nil {
		return nil
	}
	err := cork.flush()
	cork.spares.Put(cork.gathered)
	cork.gathered = nil
	return err
}
