package server

import (
	"context"
	"fmt"
	"net/http"

	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/console"
)

// The limits of the admin listener. Each kind of call that can last has a part of the connections,
// so that some are always left for /healthz.
const (
	maxAdminConnections = 256
	maxLongCalls        = 32
	adminMemoryBytes    = 16 << 20
)

// serveAdminListener starts before the pool opens, so that a probe can tell a slow start from a dead daemon.
func (d *daemon) serveAdminListener(context.Context) error {
	settings := d.Config.Admin
	if settings.Listen == "" && settings.TLSListen == "" {
		return nil
	}
	withToken := func(next http.Handler) http.Handler {
		return admin.RequireToken(func() string { return string(d.latest.Load().Admin.Token) }, next,
			func(r *http.Request) { d.auditAdmin(r, "", http.StatusUnauthorized) })
	}
	routes := d.audited("admin", d.gate.guard(d.api))
	calls, waits := withToken(admin.Metered(routes)), withToken(admin.AtMost(maxLongCalls, routes))
	console.Register(d.public)
	d.public.Handle("/api/", calls)
	d.public.Handle(api.RouteMetrics, calls)
	d.public.Handle(api.RouteScrubWait, waits)
	d.public.Handle(api.RouteDriveWait, waits)
	d.public.HandleFunc(api.RouteHealth, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	d.public.Handle(api.RouteReady, admin.AtMost(maxLongCalls, http.HandlerFunc(d.answerReady)))
	listened := http.NewServeMux()
	listened.Handle("/", d.public)
	listened.Handle(api.RouteLink, admin.AtMost(maxLongCalls, d.public))

	return d.listen(listener{
		section: "admin", plain: settings.Listen, tls: settings.TLSListen,
		maxConnections: maxAdminConnections, memoryBytes: adminMemoryBytes, cancelAbandoned: true,
		certificate: func(c *config.Config) config.Certificate { return c.Admin.Certificate },
	}, admin.Confine(listened))
}

// answerReady needs no token, so it says no more than a load balancer needs.
func (d *daemon) answerReady(w http.ResponseWriter, r *http.Request) {
	health := api.HealthReadOnly
	if err := d.gate.pass(r.Context(), func(context.Context) { health = api.Health(d.core.Status().Health) }); err != nil {
		http.Error(w, "not serving", http.StatusServiceUnavailable)
	} else if health == api.HealthReadOnly {
		http.Error(w, string(health), http.StatusServiceUnavailable)
	} else {
		fmt.Fprintln(w, "ok")
	}
}
