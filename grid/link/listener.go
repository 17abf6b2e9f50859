package link

import (
	"context"
	"net"
)

// Listen returns a service as a listener, whose connections are of type *Conn. Closing it withdraws the
// service. Its connections are closed when the server stops, but the listener is the caller's to close.
func (s *Server) Listen(name Service, audience Audience) net.Listener {
	l := &listener{name: name, conns: make(chan *Conn)}
	l.open, l.close = context.WithCancel(context.Background())
	added := &service{audience, func(ctx context.Context, conn *Conn) {
		select {
		case l.conns <- conn:
			return
		case <-l.open.Done():
		case <-ctx.Done():
		}
		conn.Close()
	}}
	s.add(name, added)
	l.withdraw = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.services[name] == added {
			delete(s.services, name)
		}
	}
	return l
}

type listener struct {
	name            Service
	conns           chan *Conn
	open            context.Context
	close, withdraw func()
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.withdraw()
	l.close()
	return nil
}

func (l *listener) Addr() net.Addr { return serviceAddr(l.name) }

type serviceAddr Service

func (serviceAddr) Network() string  { return "grid" }
func (a serviceAddr) String() string { return string(a) }
