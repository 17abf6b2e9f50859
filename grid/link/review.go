package link

import (
	"maps"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/grid/trust"
)

// admitted is the open connections whose peers have shown a certificate.
type admitted struct {
	mu    sync.Mutex
	conns map[*Conn]struct{}
}

// add keeps a connection until it is closed. It asks admit again, so that no review can have passed the connection by.
func (a *admitted) add(conn *Conn, admit func(trust.Holder) error) error {
	if conn.Peer.Role == "" {
		return nil
	}
	release := conn.release
	conn.release = func() {
		a.mu.Lock()
		delete(a.conns, conn)
		a.mu.Unlock()
		if release != nil {
			release()
		}
	}
	a.mu.Lock()
	if a.conns == nil {
		a.conns = map[*Conn]struct{}{}
	}
	a.conns[conn] = struct{}{}
	a.mu.Unlock()
	return admit(conn.Peer.Holder)
}

func (a *admitted) review(admit func(trust.Holder) error) {
	a.mu.Lock()
	conns := slices.Collect(maps.Keys(a.conns))
	a.mu.Unlock()
	for _, conn := range conns {
		if admit(conn.Peer.Holder) != nil {
			conn.raw.Close() // Its owner sees that, and closes the rest.
		}
	}
}

// Review cuts the connections of the peers that Options.Admit refuses by now.
func (s *Server) Review() { s.open.review(s.options.Admit) }

// Review cuts the connections to the nodes that Options.Admit refuses by now.
func (d *Dialer) Review() { d.open.review(d.options.Admit) }
