package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/grid/mount/admission"
	"github.com/basaltstore/basalt/grid/mount/host"
	"github.com/basaltstore/basalt/grid/trust"
)

// remoteMounts serves the mounts of other machines, and on a grid those of the nodes.
type remoteMounts struct {
	service   *service
	host      *host.Host
	admission *admission.Server
	// identify returns the identity that signs the clients' certificates. It is called until it has succeeded once.
	identify func() (*trust.Identity, error)

	mu   sync.Mutex
	head *admission.Head // nil until then
}

// hostsMounts reports whether mounts on other machines are served. A pool that is being salvaged can't record their sessions.
func (s *service) hostsMounts() bool { return s.config.GridSection() != nil && !s.daemon.Salvage }

// serveClients returns once the sessions that an earlier service left have replayed their changes, or have had their time.
func (s *service) serveClients(ctx context.Context) error {
	if !s.hostsMounts() {
		s.refuseClients()
		return nil
	}
	d, settings := s.daemon, s.config.GridSection()
	r := &remoteMounts{service: s}
	hosting := host.Config{
		Files: s.core.Files, Lease: time.Duration(settings.MountLease), Grace: time.Duration(settings.MountGrace),
		SyncInterval: host.DefaultSyncInterval, MemoryBytes: int64(d.Config.Pool.Memory), Log: d.log.Logger,
	}
	if s.head != nil {
		hosting.LeaseAge, hosting.SincePredecessor = s.head.LeaseAge, s.head.SincePredecessor()
		hosting.Lender = d.member.node.Lender()
		r.admission, r.identify = d.member.admission, func() (*trust.Identity, error) { return d.member.identity, nil }
		if err := s.core.Clients.ForgetAuthority(); err != nil {
			d.log.Debug("the pool keeps the authority that it had as a single machine's", "error", err)
		}
	} else {
		port, err := s.listenForClients()
		if err != nil {
			return err
		}
		r.admission, r.identify = port.admission, port.serve
	}
	r.host = host.New(hosting)
	s.spawn(r.host.Run)
	s.onStop(r.close)
	if _, err := r.open(); err != nil {
		d.log.Warn("no other machine can mount yet", "reason", err)
	}
	r.offer()
	select {
	case <-r.host.Ready():
	case <-ctx.Done():
	}
	return nil
}

func (s *service) refuseClients() {
	refusal := fault.New(fault.InvalidRequest, "this machine serves no clients: give its file a [grid] section with node and listen, and restart it")
	if s.daemon.Salvage {
		refusal = fault.New(fault.InvalidRequest, "a pool that is being salvaged serves no clients")
	}
	for _, route := range []string{api.RouteClients, api.RouteClientToken, api.RouteClientRevoke} {
		s.routes.HandleFunc(route, func(w http.ResponseWriter, _ *http.Request) { admin.Fail(w, refusal) })
	}
}

// open lets clients in, unless that has been done. A single machine's pool may have to be upgraded first.
func (r *remoteMounts) open() (*admission.Head, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.head != nil {
		return r.head, nil
	}
	id, err := r.identify()
	if err != nil {
		return nil, err
	}
	r.head = r.admission.Open(admission.Duties{
		Identity: id, Clients: r.service.core.Clients, CheckLease: r.checkLease, Evict: r.host.Evict,
		Serve: func(ctx context.Context, conn net.Conn, peer string, tenant record.TenantID) {
			r.host.Serve(ctx, conn, host.Peer{Name: peer, Tenant: tenant, Address: conn.RemoteAddr().String()})
		},
	})
	return r.head, nil
}

func (r *remoteMounts) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.head != nil {
		r.head.Close()
	}
	return nil
}

func (r *remoteMounts) checkLease() error {
	if head := r.service.head; head != nil {
		select {
		case <-head.Born():
		default:
			return errors.New("the grid waits for its second node")
		}
	}
	return r.service.core.Objects.CheckLease()
}

func (r *remoteMounts) offer() {
	s := r.service
	admin.Handle(s.routes, api.RouteClientToken, r.newToken)
	admin.Handle(s.routes, api.RouteClientRevoke, r.revoke)
	admin.Report(s.routes, api.RouteClients, func(context.Context) ([]api.MountClient, error) {
		status := emptyStatus()
		err := r.report(&status)
		return status.Clients, err
	})
	s.onStatus(r.report)
	s.onReload(func(*config.Config) (func(), error) {
		return func() {
			head, err := r.open()
			if err == nil {
				err = head.ExpelTenants(s.core.Identities.Removed)
			}
			if err != nil && s.core.Clients.CheckFormat() == nil {
				s.daemon.log.Warn("could not look for the clients of removed tenants", "error", err)
			}
		}, nil
	})
}

func (r *remoteMounts) newToken(_ context.Context, asked api.NewMountToken) (api.Token, error) {
	lifetime, err := tokenLifetime(asked.NewToken)
	if err != nil {
		return api.Token{}, err
	}
	tenant := r.service.core.Identities.Current().TenantByName(asked.Tenant)
	if tenant == nil {
		return api.Token{}, fault.Newf(fault.InvalidArgument, "no tenant is named %.80q", asked.Tenant)
	}
	head, err := r.open()
	if err != nil {
		return api.Token{}, err
	}
	word, err := head.NewToken(tenant.ID, lifetime)
	return api.Token{Token: word, Expires: time.Now().Add(lifetime).UTC().Truncate(time.Second)}, err
}

func (r *remoteMounts) revoke(_ context.Context, asked api.Revocation) (api.Done, error) {
	head, err := r.open()
	if err == nil {
		err = head.Revoke(asked.Name)
	}
	if err != nil {
		return api.Done{}, err
	}
	r.service.daemon.log.Info("revoked a mount's client", "client", asked.Name)
	return api.Done{Message: fmt.Sprintf("The client %s is revoked, and its mounts have ended.", asked.Name)}, nil
}

func (r *remoteMounts) report(status *api.Status) error {
	tenants := r.service.core.Identities.Current()
	nameOf := func(id record.TenantID) string {
		if tenant := tenants.TenantByID(id); tenant != nil {
			return tenant.Name
		}
		return ""
	}
	byClient := map[string][]api.MountSession{}
	for _, s := range r.host.Sessions() {
		session := api.MountSession{
			Path: s.Name, Tenant: cmp.Or(nameOf(s.Scope.Tenant), string(s.Scope.Tenant)), Bucket: s.Scope.Bucket, Address: s.Address, State: string(s.State),
			LastHeard: time.Now().Add(-s.Silent).UTC().Truncate(time.Second), OpenFiles: s.OpenFiles, Locks: s.Locks,
		}
		if node, ok := admission.NodeOf(s.Holder); ok {
			session.Node = node
			status.NodeSessions = append(status.NodeSessions, session)
		} else {
			byClient[s.Holder] = append(byClient[s.Holder], session)
		}
	}
	clients, err := r.service.core.Clients.List()
	for _, c := range clients {
		status.Clients = append(status.Clients, api.MountClient{
			Name: c.Name, Tenant: nameOf(c.Tenant), TenantID: string(c.Tenant), Admitted: c.Admitted,
			Sessions: append([]api.MountSession{}, byClient[c.Name]...),
		})
	}
	return err
}
