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

const maxAdminConnections = 256

// serveAdminListener starts before the pool opens, so that a probe can tell a slow start from a dead daemon.
func (d *daemon) serveAdminListener(context.Context) error {
	settings := d.Config.Admin
	if settings.Listen == "" && settings.TLSListen == "" {
		return nil
	}
	guarded := admin.RequireToken(
		func() string { return string(d.latest.Load().Admin.Token) },
		d.audited("admin", d.gate.guard(d.api)),
		func(r *http.Request) { d.auditAdmin(r, "", http.StatusUnauthorized) })
	console.Register(d.public)
	d.public.Handle("/api/", guarded)
	d.public.Handle(api.RouteMetrics, guarded)
	d.public.HandleFunc(api.RouteHealth, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	d.public.HandleFunc(api.RouteReady, d.answerReady)

	return d.listen(listener{
		section: "admin", plain: settings.Listen, tls: settings.TLSListen, maxConnections: maxAdminConnections,
		certificate: func(c *config.Config) config.Certificate { return c.Admin.Certificate },
	}, admin.Confine(d.public))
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
