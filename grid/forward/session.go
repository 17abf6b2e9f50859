package forward

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/s3api/server"
)

// maxIdleConnections is how many unused connections a node keeps. Those in use number no more than its clients'.
const maxIdleConnections = 128

// session is a node's connections to one head, for as long as that answers its pings.
type session struct {
	node    *Node
	target  Target
	id      uint64
	ctx     context.Context                // ends with the session
	heard   atomic.Pointer[time.Time]      // when the latest answered ping was sent
	clients atomic.Pointer[server.Clients] // those whose S3 requests it carries

	mu   sync.Mutex
	idle []*connection // the longest unused first
}

// connection is one of a session's. The session's end closes it.
type connection struct {
	*wire
	abort     func() // closes it, from any goroutine
	detach    func() bool
	idleSince time.Time
	memory    server.Kept // while it is idle
}

func (c *connection) discard() {
	c.detach()
	c.close()
}

// runSession returns why the session ended, or couldn't begin.
func (n *Node) runSession(ctx context.Context, target Target) error {
	ctx, end := context.WithCancel(ctx)
	s := &session{node: n, target: target, id: rand.Uint64(), ctx: ctx}
	defer s.closeIdle(func(*connection) bool { return true })
	defer end()
	s.heard.Store(new(time.Now()))
	pings, err := s.connect(ctx, forPings, time.Now().Add(n.settings.Silence))
	if err != nil {
		return err
	}
	n.contact.store(contact{target: target, session: s})
	for {
		// Reading between pings notices at once if the head's process ends.
		pings.limit(time.Now().Add(n.settings.pingInterval()))
		if _, err := pings.in.Peek(1); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		now := time.Now()
		s.closeIdle(func(c *connection) bool { return now.Sub(c.idleSince) > n.settings.Idle || c.memory.Wanted() })
		pings.put(kindPing)
		if err := pings.ask(now.Add(n.settings.Silence)); err != nil {
			return err
		}
		s.heard.Store(&now)
		if pings.crowded {
			pings.crowded = false
			s.clients.Load().EvictOverdue()
			s.closeIdle(func(c *connection) bool { return c.idleSince.Before(now) })
		}
	}
}

// connect returns a new connection, which the head has accepted.
func (s *session) connect(ctx context.Context, p purpose, deadline time.Time) (*connection, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	conn, err := s.node.dial(ctx, s.target.Node)
	if err != nil {
		return nil, err
	}
	c := &connection{wire: newWire(conn)}
	c.abort = c.close
	c.detach = context.AfterFunc(s.ctx, c.abort)
	defer context.AfterFunc(ctx, c.abort)()
	c.putEncoded(kindHello, hello{protocolVersion, p, s.id}.append)
	if err := c.ask(deadline); err != nil {
		c.discard()
		return nil, err
	}
	return c, nil
}

// take returns a connection for a request, and charges it to the request's account.
func (s *session) take(ctx context.Context, p purpose, account *server.Account, deadline time.Time) (*connection, error) {
	if c := s.takeIdle(p); c != nil {
		account.Resume(c.memory)
		settings := &s.node.settings
		if time.Since(c.idleSince) < settings.pingInterval() {
			return c, nil
		}
		// A write that is sent on a dead connection can't be sent again, so one that has lain unused is tried first.
		c.put(kindPing)
		if c.ask(time.Now().Add(min(settings.Silence, time.Until(deadline)))) == nil {
			return c, nil
		}
		s.fail(c)
	} else if err := account.Reserve(wireBytes); err != nil {
		return nil, err
	}
	if p == forS3 {
		s.clients.Store(account.Clients())
	}
	c, err := s.connect(ctx, p, deadline)
	if err != nil {
		account.Release(wireBytes)
	}
	return c, err
}

func (s *session) takeIdle(p purpose) *connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.idle) - 1
	if p != forS3 || last < 0 {
		return nil
	}
	c := s.idle[last]
	s.idle = slices.Delete(s.idle, last, last+1)
	return c
}

// keep saves a connection for another request, and reports whether there was room.
func (s *session) keep(c *connection, account *server.Account) bool {
	c.idleSince = time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) == maxIdleConnections || s.ctx.Err() != nil {
		return false
	}
	c.memory = account.Keep(wireBytes)
	s.idle = append(s.idle, c)
	return true
}

// fail closes a connection that has failed, and the idle ones, which may have shared its fate.
func (s *session) fail(c *connection) {
	c.discard()
	s.closeIdle(func(*connection) bool { return true })
}

func (s *session) closeIdle(unwanted func(*connection) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.idle = slices.DeleteFunc(s.idle, func(c *connection) bool {
		if !unwanted(c) {
			return false
		}
		c.discard()
		c.memory.Release()
		return true
	})
}
