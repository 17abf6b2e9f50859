package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The limits of the admin listener. Together they bound its memory.
const (
	maxConnections = 128
	maxHeaderBytes = 16 << 10
	// stallTimeout is how long a client may take over a request, or leave an answer unread.
	stallTimeout = 30 * time.Second
	idleTimeout  = 10 * time.Minute
)

// Listener is the admin listener.
type Listener struct {
	server http.Server

	mu   sync.Mutex
	open []*connection // the one that was used longest ago first
}

// connection is a client's. At the limit, the oldest that isn't in a protected call makes way for a new one.
type connection struct {
	net.Conn
	owner     *Listener
	protected bool // guarded by owner.mu
}

type connectionKey struct{}

// Listen serves until Close.
func Listen(f Front) (*Listener, error) {
	l := new(Listener)
	l.server = http.Server{
		Handler: f.handler(), MaxHeaderBytes: maxHeaderBytes, ReadTimeout: stallTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(f.Log.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			if secure, ok := c.(*tls.Conn); ok {
				c = secure.NetConn()
			}
			return context.WithValue(ctx, connectionKey{}, c)
		},
	}
	var sockets []net.Listener
	for address, secure := range map[string]bool{f.Address: false, f.TLSAddress: true} {
		if address == "" {
			continue
		}
		socket, err := (&net.ListenConfig{Control: limitStalls}).Listen(context.Background(), "tcp", address)
		if err != nil {
			for _, socket := range sockets {
				_ = socket.Close() // nothing has been accepted
			}
			return nil, err
		}
		socket = &limitedSocket{socket, l}
		if secure {
			socket = tls.NewListener(socket, f.TLS)
		}
		sockets = append(sockets, socket)
	}
	for _, socket := range sockets {
		go l.server.Serve(socket) //nolint:errcheck // it ends when Close is called
	}
	return l, nil
}

// limitStalls has the kernel end a connection whose client takes none of an answer. A deadline on
// writes would also end a download that is slow but steady. Accepted sockets inherit the option.
func limitStalls(_, _ string, raw syscall.RawConn) (err error) {
	failure := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(2*stallTimeout/time.Millisecond))
	})
	return errors.Join(failure, err)
}

// Close ends every call.
func (l *Listener) Close() error { return l.server.Close() }

type limitedSocket struct {
	net.Listener
	owner *Listener
}

func (s *limitedSocket) Accept() (net.Conn, error) {
	accepted, err := s.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &connection{Conn: accepted, owner: s.owner}
	if evicted := s.owner.admit(c); evicted != nil {
		_ = evicted.Close() // its server notices, and lets go of it
	}
	return c, nil
}

// admit returns the connection that must go, if there are too many. That is c itself only if all others are protected.
func (l *Listener) admit(c *connection) (evicted *connection) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open = append(l.open, c)
	if len(l.open) <= maxConnections {
		return nil
	}
	return l.open[slices.IndexFunc(l.open, func(other *connection) bool { return !other.protected })]
}

func (c *connection) Close() error {
	l := c.owner
	l.mu.Lock()
	l.open = slices.DeleteFunc(l.open, func(other *connection) bool { return other == c })
	l.mu.Unlock()
	return c.Conn.Close()
}

// CloseWrite lets net/http's last answer arrive before a connection with an unread request is closed.
func (c *connection) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

func (c *connection) setProtected(protected bool) {
	l := c.owner
	l.mu.Lock()
	defer l.mu.Unlock()
	c.protected = protected
	if i := slices.Index(l.open, c); i >= 0 {
		l.open = append(slices.Delete(l.open, i, i+1), c)
	}
}

// protected keeps a call's connection from being closed to make way for others.
func protected(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := r.Context().Value(connectionKey{}).(*connection)
		c.setProtected(true)
		defer c.setProtected(false)
		next.ServeHTTP(w, r)
	})
}
