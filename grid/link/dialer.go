package link

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"

	"github.com/basaltstore/basalt/grid/trust"
)

// Dialer connects to the services of nodes.
type Dialer struct {
	options     Options
	serverName  string
	certificate func() (*tls.Certificate, error)
	authority   trust.Fingerprint
	own         trust.Authority // nil for a dialer without an identity
	address     func(node string) (string, bool)
	open        admitted
}

// NewDialer returns a dialer that shows an identity, and asks address where a node is.
func NewDialer(id *trust.Identity, address func(node string) (string, bool), options Options) (*Dialer, error) {
	options = options.withDefaults()
	credential, err := trust.NewCredential(id, options.CertificateLife, options.Now)
	if err != nil {
		return nil, err
	}
	return &Dialer{
		options: options, serverName: id.Grid + hostSuffix, certificate: credential.Current,
		authority: id.Authority.Fingerprint(), own: id.Authority, address: address,
	}, nil
}

func fixed(certificate tls.Certificate) func() (*tls.Certificate, error) {
	return func() (*tls.Certificate, error) { return &certificate, nil }
}

// NewAnonymousDialer returns a dialer without a certificate. It takes whichever node of the authority's
// grid it finds at an address, whatever name it is asked for.
func NewAnonymousDialer(authority trust.Fingerprint, address string, options Options) *Dialer {
	return &Dialer{options: options.withDefaults(), certificate: fixed(tls.Certificate{}), authority: authority, address: func(string) (string, bool) { return address, true }}
}

// For returns a function that dials one service, as the protocol packages take it.
func (d *Dialer) For(service Service) func(ctx context.Context, node string) (net.Conn, error) {
	return func(ctx context.Context, node string) (net.Conn, error) {
		conn, err := d.Dial(ctx, node, service)
		if err != nil {
			return nil, err
		}
		return conn, nil
	}
}

// Dial connects to a service of a node, and verifies that it is that node. The context bounds only the dialing.
func (d *Dialer) Dial(ctx context.Context, node string, service Service) (*Conn, error) {
	address, known := d.address(node)
	if !known {
		return nil, fmt.Errorf("the grid has no node named %q", node)
	}
	ctx, cancel := context.WithTimeout(ctx, d.options.Handshake)
	defer cancel()
	raw, err := d.options.Dial(ctx, address)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	conn, err := d.handshake(raw, node, service)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		raw.Close()
		return nil, fmt.Errorf("connecting to %s: %w", address, err)
	}
	if err := d.open.add(conn, d.options.Admit); err != nil {
		conn.Close()
		return nil, fmt.Errorf("connecting to %s: %w: %w", address, ErrRefused, err)
	}
	return conn, nil
}

func (d *Dialer) handshake(raw net.Conn, node string, service Service) (*Conn, error) {
	conn := &Conn{raw: raw, cork: newCorkedConn(raw, d.options.corks)}
	secure := tls.Client(conn.cork, &tls.Config{
		MinVersion:           tls.VersionTLS13,
		ServerName:           d.serverName,
		NextProtos:           []string{protocolPrefix + string(service)},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return d.certificate() },
		InsecureSkipVerify:   true, // A node is known by its name and authority, and not by a host name.
		VerifyConnection: func(state tls.ConnectionState) (err error) {
			if conn.Peer.Holder, err = d.verify(state.PeerCertificates, node); err != nil {
				return fmt.Errorf("%w: %w", ErrRefused, err)
			}
			return nil
		},
	})
	if err := secure.Handshake(); err != nil {
		return nil, err
	}
	sent := d.options.Now()
	if err := (hello{Versions: d.options.Versions, Time: sent}).write(secure); err != nil {
		return nil, err
	}
	reply, err := readHello(secure)
	if err != nil {
		return nil, err
	}
	if reply.Removed {
		return nil, fmt.Errorf("%w by node %s: %w", ErrRefused, conn.Peer.Name, ErrRemoved)
	} else if reply.Refusal != "" {
		return nil, fmt.Errorf("%w by node %s: %s", ErrRefused, conn.Peer.Name, printable(reply.Refusal))
	}
	conn.Conn, conn.Peer.Skew = secure, reply.skew(sent, d.options.Now())
	return conn, nil
}

func (d *Dialer) verify(chain []*x509.Certificate, node string) (trust.Holder, error) {
	authority := d.own
	if authority == nil {
		if authority = chain[len(chain)-1].Raw; authority.Fingerprint() != d.authority {
			return trust.Holder{}, errors.New("its authority is not the token's: it is a node of another grid, or a stranger")
		}
	}
	holder, err := authority.Verify(chain[0])
	switch {
	case err != nil:
		return holder, err
	case holder.Role != trust.RoleNode:
		return holder, fmt.Errorf("it is the %s %s, and not a node", holder.Role, holder.Name)
	case d.own != nil && holder.Name != node:
		return holder, fmt.Errorf("it is node %s, and not %s", holder.Name, node)
	case d.own != nil: // Nothing goes by the clock of a machine that is no node.
		if err := trust.CheckExpiry(chain[0], d.options.Now()); err != nil {
			return holder, err
		}
	}
	return holder, d.options.Admit(holder)
}
