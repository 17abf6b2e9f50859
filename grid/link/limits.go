package link

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/grid/trust"
)

// The bounds of a server. Each kind of peer has its own, so that none can crowd out the nodes.
const (
	maxHandshakes        = 2048
	maxHandshakesPerHost = 256
	maxNodeConns         = 16384
	maxClientConns       = 16384
	maxConnsPerClient    = 32
	maxAnonymousConns    = 32
	anonymousLifetime    = time.Minute
	// maxHandshakeBytes is several times what a node sends up to its hello. TLS alone would buffer 256 KiB of certificates.
	maxHandshakeBytes = 16 << 10
)

var errLongHandshake = fmt.Errorf("its handshake has more than %d bytes", maxHandshakeBytes)

// Lobby bounds what callers can make a port hold before they have been admitted. Its zero value is ready for use.
type Lobby struct{ handshakes tally[string] }

// Enter counts a caller's handshake, and rations the bytes that are read through the result, until leave is
// called. No read may be under way then.
func (l *Lobby) Enter(raw net.Conn) (_ net.Conn, leave func(), _ error) {
	host, _, _ := net.SplitHostPort(raw.RemoteAddr().String())
	done := l.handshakes.take(host, maxHandshakesPerHost, maxHandshakes)
	if done == nil {
		return nil, nil, errors.New("too many handshakes are under way")
	}
	rationed := &rationedConn{Conn: raw, left: maxHandshakeBytes}
	return rationed, func() { rationed.admitted = true; done() }, nil
}

// rationedConn reads only so many bytes until its peer has been admitted.
type rationedConn struct {
	net.Conn
	left     int
	admitted bool
}

func (c *rationedConn) Read(p []byte) (int, error) {
	if c.admitted {
		return c.Conn.Read(p)
	}
	if c.left == 0 {
		return 0, errLongHandshake
	}
	n, err := c.Conn.Read(p[:min(len(p), c.left)])
	c.left -= n
	return n, err
}

func maxConns(role trust.Role) int {
	switch role {
	case trust.RoleNode:
		return maxNodeConns
	case trust.RoleClient:
		return maxClientConns
	}
	return maxAnonymousConns
}

// tally counts what is in use, by key and in all.
type tally[K comparable] struct {
	mu    sync.Mutex
	byKey map[K]int
	total int
}

// take returns the function that gives the unit back, or nil if a limit has been reached.
func (t *tally[K]) take(key K, perKey, total int) func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byKey[key] >= perKey || t.total >= total {
		return nil
	}
	if t.byKey == nil {
		t.byKey = map[K]int{}
	}
	t.byKey[key]++
	t.total++
	return sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.total--
		if t.byKey[key]--; t.byKey[key] == 0 {
			delete(t.byKey, key)
		}
	})
}

// RefusalLog logs refusals: ten at once, and then six a minute. The next line counts those left out.
type RefusalLog struct {
	log     *slog.Logger
	mu      sync.Mutex
	limiter *rate.Limiter
	omitted int
}

// NewRefusalLog returns a log with its full allowance.
func NewRefusalLog(log *slog.Logger) *RefusalLog {
	return &RefusalLog{log: log, limiter: rate.NewLimiter(rate.Every(10*time.Second), 10)}
}

// Note logs a refusal, if the allowance permits.
func (l *RefusalLog) Note(message, from string, cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.limiter.Allow() {
		l.omitted++
		return
	}
	text := cause.Error()
	l.log.Warn(message, "from", from, "cause", text[:min(len(text), 500)], "omitted", l.omitted)
	l.omitted = 0
}
