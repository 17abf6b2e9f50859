package admission

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/clients"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/trust"
)

// nodePrefix keeps a node's sessions apart from those of a client with the same name, which can't have a colon.
const nodePrefix = "node:"

// NodeOf returns the node that Duties.Serve knows by a name, or false if that is a client's.
func NodeOf(peer string) (string, bool) { return strings.CutPrefix(peer, nodePrefix) }

// Duties is what a head serves its callers with.
type Duties struct {
	Identity *trust.Identity // signs the clients' certificates
	Clients  *clients.Registry
	// CheckLease fails if another node may have become the head.
	CheckLease func() error
	// Serve runs the mount's protocol until ctx ends. The tenant is empty for a node, which may name any.
	Serve func(ctx context.Context, conn net.Conn, peer string, tenant record.TenantID)
	// Evict ends all sessions of a peer.
	Evict func(peer string) error
}

// Head is a server during one term as the head.
type Head struct {
	duties Duties
	server *Server
	open   context.Context // ends at Close
	end    context.CancelFunc
	visits sync.WaitGroup

	// changing keeps a name from being given to a new client before the sessions of the old one have ended.
	changing sync.Mutex
	mu       sync.Mutex
	live     map[*visit]struct{}
}

// visit is a client's connection.
type visit struct {
	holder trust.Holder
	end    context.CancelFunc
	ended  chan struct{}
}

// Open has the server answer as the head, until Close.
func (s *Server) Open(duties Duties) *Head {
	h := &Head{duties: duties, server: s, live: map[*visit]struct{}{}}
	h.open, h.end = context.WithCancel(context.Background())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.head = h
	close(s.opened)
	s.opened = make(chan struct{})
	return h
}

// Close ends the connections, and waits until none of the duties is in use.
func (h *Head) Close() {
	h.server.mu.Lock()
	h.server.head = nil
	h.server.mu.Unlock()
	h.end()
	h.visits.Wait()
}

func (h *Head) serve(ctx context.Context, conn net.Conn, holder trust.Holder) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.open, cancel)()
	peer, tenant := nodePrefix+holder.Name, record.TenantID("")
	if holder.Role != trust.RoleNode {
		// The visit is listed before the record is read, so a revocation either finds it or is seen by it.
		defer h.list(&visit{holder, cancel, make(chan struct{})})()
		c, err := h.duties.Clients.Check(holder.Name, holder.Key)
		if err != nil {
			return err
		}
		peer, tenant = c.Name, c.Tenant
	}
	if err := h.duties.CheckLease(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if decide(conn, verdict{Grant: &grant{Tenant: tenant}}) == nil {
		h.duties.Serve(ctx, conn, peer, tenant)
	}
	return nil
}

func (h *Head) list(v *visit) (unlist func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.live[v] = struct{}{}
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.live, v)
		close(v.ended)
	}
}

func (h *Head) admit(conn net.Conn, holder trust.Holder, r request) error {
	key, err := trust.RequestKey(r.Certificate)
	if err = cmp.Or(err, CheckName(r.Name)); err != nil {
		return fault.New(fault.Denied, err.Error())
	}
	application := clients.Application{Secret: r.Secret, Key: key, Name: r.Name, Exact: r.Exact}
	if holder.Role == trust.RoleClient {
		application.HeldName, application.HeldKey = holder.Name, holder.Key
	}
	h.changing.Lock()
	c, err := h.duties.Clients.Admit(application)
	h.changing.Unlock()
	if err != nil {
		return err
	}
	granted := grant{Name: c.Name, Tenant: c.Tenant}
	if c.Key == key {
		if granted.Certificate, err = h.duties.Identity.Issue(r.Certificate, c.Name, trust.RoleClient); err != nil {
			return err
		}
		h.server.log.Info("admitted a mount's client", "client", c.Name, "tenant", c.Tenant, "address", conn.RemoteAddr().String())
	}
	_ = decide(conn, verdict{Grant: &granted}) // A client that misses it asks again.
	return nil
}

// NewToken records a token that admits one client of a tenant, and returns it as a word.
func (h *Head) NewToken(tenant record.TenantID, lifetime time.Duration) (string, error) {
	var addresses []string
	for _, node := range h.server.nodes() {
		if node.Name == h.duties.Identity.Name {
			addresses = append([]string{node.Address}, addresses...)
		} else {
			addresses = append(addresses, node.Address)
		}
	}
	token := join.NewMountToken(h.duties.Identity.Authority, addresses)
	token.Pin(h.server.nodes())
	if err := h.duties.Clients.AddToken(token.Secret[:], tenant, lifetime); err != nil {
		return "", err
	}
	return token.Encode(), nil
}

// Revoke shuts a client out for good. Its sessions have ended when it returns.
func (h *Head) Revoke(name string) error {
	h.changing.Lock()
	defer h.changing.Unlock()
	if err := h.duties.Clients.Revoke(name); err != nil {
		return err
	}
	return h.expel(name)
}

// ExpelTenants ends the sessions of the clients whose tenant has been removed.
func (h *Head) ExpelTenants(removed func(record.TenantID) bool) error {
	h.changing.Lock()
	defer h.changing.Unlock()
	all, err := h.duties.Clients.List()
	for _, c := range all {
		if removed(c.Tenant) {
			err = errors.Join(err, h.expel(c.Name))
		}
	}
	return err
}

// expel closes a client's connections before it evicts it, as one of them could open a session otherwise.
func (h *Head) expel(name string) error {
	var ending []*visit
	h.mu.Lock()
	for v := range h.live {
		if v.holder.Name == name {
			v.end()
			ending = append(ending, v)
		}
	}
	h.mu.Unlock()
	for _, v := range ending {
		<-v.ended
	}
	return h.duties.Evict(name)
}
