package link

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/grid/trust"
)

// Audience says who may reach a service.
type Audience int

// The audiences.
const (
	Nodes           Audience = iota // the grid's nodes
	NodesAndClients                 // whoever has a certificate of the grid's authority
	Anyone                          // without a certificate too, for a minute at a time
	Applicants                      // like Anyone, but for machines that want to become clients
)

type service struct {
	audience Audience
	serve    func(context.Context, *Conn) // owns the connection
}

// Server hands the connections of one port to services.
type Server struct {
	id      *trust.Identity
	options Options
	tls     *tls.Config

	open    admitted
	lobby   Lobby
	conns   tally[trust.Role]
	clients tally[string] // by key
	// Strangers have an allowance of their own, so that they can't hide why a member is refused.
	strangers, members *RefusalLog

	mu       sync.Mutex
	services map[Service]*service
}

// NewServer returns a server without services. They may be added while it serves.
func NewServer(id *trust.Identity, options Options) (*Server, error) {
	options = options.withDefaults()
	credential, err := trust.NewCredential(id, options.CertificateLife, options.Now)
	if err != nil {
		return nil, err
	}
	s := &Server{id: id, options: options, services: map[Service]*service{},
		strangers: NewRefusalLog(options.Log), members: NewRefusalLog(options.Log)}
	s.tls = &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(h *tls.ClientHelloInfo) (*tls.Config, error) {
		if len(h.SupportedProtos) != 1 || !strings.HasPrefix(h.SupportedProtos[0], protocolPrefix) {
			return nil, errors.New("the caller is a stranger, which doesn't speak the grid's protocol")
		}
		certificate, err := credential.Current()
		if err != nil {
			return nil, err
		}
		// TLS proves that the caller has its certificate's key. Who issued that is checked by admit.
		return &tls.Config{MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{*certificate},
			NextProtos: h.SupportedProtos, ClientAuth: tls.RequestClientCert, SessionTicketsDisabled: true}, nil
	}}
	return s, nil
}

// Handle has serve called for each connection to a service, in a goroutine of its own. The connection is
// closed when serve returns, and when the server stops.
func (s *Server) Handle(name Service, audience Audience, serve func(context.Context, *Conn)) {
	s.add(name, &service{audience, func(ctx context.Context, conn *Conn) {
		defer conn.Close()
		serve(ctx, conn)
	}})
}

func (s *Server) add(name Service, added *service) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.services[name] = added
}

// Serve accepts connections until the context ends or the listener is closed. It then closes the listener
// and all connections, and waits for the handlers.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	var group sync.WaitGroup
	defer group.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	for {
		raw, err := listener.Accept()
		switch {
		case err == nil:
			group.Go(func() { s.serve(ctx, raw) })
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // Such as a lack of file descriptors, which passes.
			s.members.Note("can't accept a connection to the grid's port", "", err)
			time.Sleep(s.options.Handshake / 100)
		}
	}
}

func (s *Server) serve(ctx context.Context, raw net.Conn) {
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	conn := &Conn{raw: raw, release: func() { stop() }}
	wanted, err := s.handshake(conn)
	if err == nil {
		wanted.serve(ctx, conn)
		return
	}
	defer conn.Close()
	log := s.strangers
	if conn.Peer.Name != "" {
		log, err = s.members, fmt.Errorf("%s %s: %w", conn.Peer.Role, conn.Peer.Name, err)
	}
	// A caller that hangs up or falls silent wasn't refused.
	var network *net.OpError
	if ctx.Err() == nil && !errors.Is(err, io.EOF) && (!errors.As(err, &network) || network.Op == "remote error") {
		log.Note("refused a connection to the grid's port", raw.RemoteAddr().String(), err)
	}
}

func (s *Server) handshake(conn *Conn) (*service, error) {
	rationed, leave, err := s.lobby.Enter(conn.raw)
	if err != nil {
		return nil, err
	}
	defer leave()
	began := s.options.Now()
	if err := conn.raw.SetDeadline(time.Now().Add(s.options.Handshake)); err != nil {
		return nil, err
	}
	conn.cork = newCorkedConn(rationed, s.options.corks)
	secure := tls.Server(conn.cork, s.tls)
	if err := secure.Handshake(); err != nil {
		return nil, s.explain(secure.ConnectionState().ServerName, err)
	}
	greeting, err := readHello(secure)
	if err != nil {
		return nil, err
	}
	reply := hello{Versions: s.options.Versions, Time: s.options.Now()}
	conn.Conn, conn.Peer.Skew = secure, greeting.skew(began, reply.Time)
	wanted, err := s.admit(conn, secure.ConnectionState(), greeting)
	if err != nil {
		reply.Refusal, reply.Removed = err.Error(), errors.Is(err, ErrPeerRemoved)
		_ = reply.write(secure) // The refusal stands whether or not it arrives.
		return nil, err
	}
	if err := reply.write(secure); err != nil {
		return nil, err
	}
	return wanted, conn.raw.SetDeadline(time.Time{})
}

// explain says why a handshake failed, as far as the caller's unverified words tell.
func (s *Server) explain(serverName string, err error) error {
	if grid, ours := strings.CutSuffix(serverName, hostSuffix); ours && grid != s.id.Grid {
		return fmt.Errorf("the caller is a node of another grid: %.40q, not %q", grid, s.id.Grid)
	}
	if alert := (*net.OpError)(nil); errors.As(err, &alert) && alert.Op == "remote error" {
		return fmt.Errorf("the caller expected another node or another grid here: %w", err)
	}
	return err
}

func (s *Server) admit(conn *Conn, state tls.ConnectionState, greeting hello) (_ *service, err error) {
	if len(state.PeerCertificates) > 0 {
		if conn.Peer.Holder, err = s.id.Authority.Verify(state.PeerCertificates[0]); err != nil {
			return nil, err
		}
		if err := cmp.Or(s.open.add(conn, s.options.Admit), trust.CheckExpiry(state.PeerCertificates[0], s.options.Now())); err != nil {
			return nil, err
		}
	}
	name, role := Service(strings.TrimPrefix(state.NegotiatedProtocol, protocolPrefix)), conn.Peer.Role
	s.mu.Lock()
	wanted := s.services[name]
	s.mu.Unlock()
	// A client is upgraded later than the nodes, and its services have versions of their own. Nothing goes by its clock.
	lenient := role == trust.RoleClient || wanted != nil && wanted.audience == Applicants
	if err := checkVersions(greeting.Versions, s.options.Versions); err != nil && !lenient {
		return nil, err
	}
	switch {
	case role == "" && (wanted == nil || wanted.audience != Anyone && wanted.audience != Applicants):
		return nil, fmt.Errorf("the service %.40q is not offered without a certificate of the grid's authority", name)
	case wanted == nil:
		return nil, fmt.Errorf("the service %.40q is not offered", name)
	case wanted.audience == Nodes && role != trust.RoleNode, wanted.audience == Anyone && role == trust.RoleClient:
		return nil, fmt.Errorf("the service %q is only for nodes", name)
	}
	if err := conn.Peer.CheckClock(s.options.MaxSkew); err != nil && !lenient {
		return nil, err
	}
	if err := s.countClient(conn); err != nil {
		return nil, err
	}
	return wanted, s.count(conn)
}

// count charges a connection to its peer's role until it is closed.
func (s *Server) count(conn *Conn) error {
	role := conn.Peer.Role
	done := s.conns.take(role, maxConns(role), maxNodeConns+maxClientConns+maxAnonymousConns)
	if done == nil {
		return fmt.Errorf("there are %d connections of this kind, which is the limit", maxConns(role))
	}
	release, stop := conn.release, func() bool { return false }
	if role == "" {
		stop = time.AfterFunc(anonymousLifetime, func() { conn.raw.Close() }).Stop
	}
	conn.release = func() { release(); stop(); done() }
	return nil
}
