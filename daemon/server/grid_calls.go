package server

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/link"
)

// The calls that the daemons of a grid make on each other. All but the report are for the head.
const (
	reportPath  = "/v1/report"
	statusPath  = "/v1/status"
	tenantsPath = "/v1/tenants"
	ratesPath   = "/v1/rates"
	configPath  = "/v1/config"
)

// reportPatience is how long a node waits for a report of another.
const reportPatience = 2 * time.Second

type nothing struct{}

func (m *member) offerCalls() {
	mux := http.NewServeMux()
	mux.Handle(reportPath, link.Answer(func(context.Context, link.Peer, nothing) (nodeReport, error) { return m.report(), nil }))
	mux.Handle(statusPath, asHead(m, func(_ context.Context, s *service, _ nothing) (api.Status, error) { return s.status(), nil }))
	mux.Handle(tenantsPath, asHead(m, func(ctx context.Context, s *service, _ nothing) ([]api.Tenant, error) { return s.admin.Tenants(ctx) }))
	mux.Handle(ratesPath, asHead(m, func(context.Context, *service, nothing) ([]api.Sample, error) { return m.daemon.metrics.Samples(), nil }))
	mux.Handle(configPath, asHead(m, func(ctx context.Context, s *service, p proposal) (verdict, error) { return s.adopt(ctx, p) }))
	mux.Handle(repairPath, link.Answer(m.repairAsHead))
	m.offerHandover(mux)
	m.node.Port().HandleHTTP(daemonService, link.Nodes, mux)
}

// asHead answers a call if this node is serving as the head.
func asHead[Request, Reply any](m *member, answer func(context.Context, *service, Request) (Reply, error)) http.Handler {
	return link.Answer(func(ctx context.Context, _ link.Peer, request Request) (reply Reply, err error) {
		if m.daemon.gate.pass(ctx, func(ctx context.Context, s *service) { reply, err = answer(ctx, s, request) }) != nil {
			err = fmt.Errorf("%s is not serving as the head", m.node.Name())
		}
		return reply, err
	})
}

// callHead calls the head, which may be this node.
func callHead[Reply, Request any](ctx context.Context, m *member, path string, request Request) (reply Reply, _ error) {
	head, err := m.route.headName()
	if err != nil {
		return reply, fault.New(fault.Unavailable, err.Error())
	}
	return link.Call[Reply](ctx, m.peers, head, path, request)
}

// routes serves what a node can answer by itself, and passes the rest to the head.
func (m *member) routes() http.Handler {
	d, toHead := m.daemon, m.route.adminHandler()
	mux := http.NewServeMux()
	mux.Handle("/", toHead)
	d.offerOwnRoutes(mux)
	admin.Handle(mux, api.RouteReload, func(ctx context.Context, asked api.Reload) (api.Reloaded, error) { return d.reload(ctx, asked, nil) })
	admin.Handle(mux, api.RouteConfigApply, m.applyConfig)
	admin.Report(mux, api.RouteConfigShow, m.showConfig)
	admin.Report(mux, api.RouteRepair, m.repair)
	admin.Handle(mux, api.RouteGridToken, m.newToken)
	admin.Handle(mux, api.RouteMoveHead, m.moveHead)
	admin.NameDrives(mux, m.node.Name(), m.nameDrives, toHead)
	return mux
}

func (m *member) newToken(ctx context.Context, asked api.NewToken) (api.Token, error) {
	lifetime, err := tokenLifetime(asked)
	if err != nil {
		return api.Token{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, configPatience)
	defer cancel()
	word, err := m.node.NewToken(ctx, lifetime)
	if err != nil {
		return api.Token{}, fault.Newf(fault.Unavailable, "the token can't be recorded: %v", err)
	}
	return api.Token{Token: word, Expires: time.Now().Add(lifetime).UTC().Truncate(time.Second)}, nil
}

func tokenLifetime(asked api.NewToken) (time.Duration, error) {
	const longest = 30 * 24 * 60 * 60
	if asked.LifetimeSeconds < 0 || asked.LifetimeSeconds > longest {
		return 0, fault.New(fault.InvalidArgument, "a token lasts from a second to 30 days")
	}
	return cmp.Or(time.Duration(asked.LifetimeSeconds)*time.Second, join.DefaultLifetime), nil
}
