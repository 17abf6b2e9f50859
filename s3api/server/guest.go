package server

import "context"

// Guest is a connection that another package serves, on which another machine passes on its clients' requests.
// It counts towards the server's limits, and Drain and Shutdown wait for its request. It is never evicted, because
// only the other machine can tell a slow client from a stalled one. Only one goroutine may use it.
type Guest struct {
	server    *Server
	account   Account
	awaitRoom func() error
	detach    func() bool
}

// Admit waits for room for a connection that holds so many bytes. It returns nil if there is none, or the server is
// closing. Account.AwaitClient calls awaitRoom, which returns once the client can take another piece of the response.
func (s *Server) Admit(ctx context.Context, bytes int64, awaitRoom func() error) *Guest {
	g := &Guest{server: s, awaitRoom: awaitRoom}
	c := &conn{owner: s.connections, guest: g}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	c.idle.Store(true)
	g.account.conn, g.detach = c, context.AfterFunc(ctx, c.cancel)
	waiting, stop := context.WithTimeout(c.ctx, s.connections.stall)
	defer stop()
	if !s.connections.admit(c, waiting.Done()) {
		g.detach()
		c.cancel()
		return nil
	}
	if s.closing.Load() || !c.reserve(bytes, small) {
		g.Close()
		return nil
	}
	return g
}

// Context is that of the guest's requests. It ends with Admit's, when a request is cut off, and with Shutdown.
func (g *Guest) Context() context.Context { return g.account.conn.ctx }

// Account returns the account of the current request. It is nil for a nil Guest.
func (g *Guest) Account() *Account {
	if g == nil {
		return nil
	}
	return &g.account
}

// Begin marks the start of a request, and reports whether the server still takes any. End must follow either way.
func (g *Guest) Begin() bool {
	g.account.conn.idle.Store(false)
	return !g.server.closing.Load()
}

// ExpectBody takes the request's ContentLength, by which a long upload gives way to small requests.
func (g *Guest) ExpectBody(length int64) { g.account.expectBody(length) }

// End releases what the request has reserved.
func (g *Guest) End() {
	g.account.close()
	g.account.conn.idle.Store(true)
	g.account.conn.answered.Add(1)
}

// Close gives back the connection's place and its memory.
func (g *Guest) Close() {
	c := g.account.conn
	g.detach()
	c.cancel()
	c.owner.forget(c)
}

// Crowded reports whether clients may be waiting for memory or for a connection. The machines behind the guests
// should then call EvictOverdue.
func (s *Server) Crowded() bool {
	return s.connections.memory.waiting.Load() > 0 || len(s.connections.slots) == cap(s.connections.slots)
}

// Clients is all the connections of a server.
type Clients connections

// Clients returns the connections of the account's server. It is nil for a nil Account.
func (a *Account) Clients() *Clients {
	if a == nil {
		return nil
	}
	return (*Clients)(a.conn.owner)
}

// EvictOverdue closes the connections whose requests have fallen behind the slowest steady client, for the sake of
// another server that they keep waiting too. A nil Clients has none.
func (cs *Clients) EvictOverdue() {
	if cs == nil {
		return
	}
	overdue, _ := (*connections)(cs).candidates(nil)
	for _, o := range overdue {
		if !o.conn.idle.Load() && !o.conn.hasArrivals() {
			o.conn.evict(o.since)
		}
	}
}
