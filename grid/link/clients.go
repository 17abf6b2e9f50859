package link

import (
	"crypto/tls"
	"fmt"

	"github.com/basaltstore/basalt/grid/trust"
)

// NewClientDialer returns a dialer for a mount's client, whose certificate is empty until it has been admitted.
// It is asked for addresses in place of names, and takes whichever node of the authority's grid it finds there.
func NewClientDialer(authority trust.Fingerprint, certificate tls.Certificate, options Options) *Dialer {
	return &Dialer{
		options: options.withDefaults(), certificate: fixed(certificate), authority: authority,
		address: func(address string) (string, bool) { return address, true },
	}
}

// countClient charges a client's connection to its key until it is closed.
func (s *Server) countClient(conn *Conn) error {
	if conn.Peer.Role != trust.RoleClient {
		return nil
	}
	done := s.clients.take(conn.Peer.Key, maxConnsPerClient, maxClientConns)
	if done == nil {
		return fmt.Errorf("a client may have %d connections to a node, and all clients %d", maxConnsPerClient, maxClientConns)
	}
	release := conn.release
	conn.release = func() { release(); done() }
	return nil
}
