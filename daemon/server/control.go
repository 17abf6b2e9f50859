package server

import (
	"context"
	"net/http"
	"net/http/pprof"
	"net/netip"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
)

// serveControlSocket serves the API to the command line. Profiles are served only here, since they
// show memory, and outside the gate, since a slow start or stop is worth one.
func (d *daemon) serveControlSocket(context.Context) error {
	admin.Report(d.api, api.RouteStatus, d.Status)
	admin.Report(d.api, api.RouteEvents, func(context.Context) ([]api.Event, error) { return d.log.Events(), nil })
	admin.Report(d.api, api.RouteRates, func(context.Context) ([]api.Sample, error) { return d.metrics.Samples(), nil })
	d.api.Handle(api.RouteMetrics, d.metrics.Handler())
	d.spawn(d.metrics.Run)

	mux := http.NewServeMux()
	mux.Handle("/", d.audited("local", d.gate.guard(d.api)))
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	socket, err := admin.ServeSocket(string(d.Config.StateDir), mux)
	if err != nil {
		return err
	}
	d.onStop(socket.Close)
	return nil
}

// audited puts every request but the reports, which monitors poll, in the audit log.
func (d *daemon) audited(user string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			next.ServeHTTP(w, r)
			return
		}
		answer := &statusKeeper{w, http.StatusOK}
		next.ServeHTTP(answer, r)
		d.auditAdmin(r, user, answer.status)
	})
}

func (d *daemon) auditAdmin(r *http.Request, user string, status int) {
	d.audit.Admin(audit.AdminRequest{Method: r.Method, Path: r.URL.Path, Status: status, Source: sourceOf(r), User: user})
}

func sourceOf(r *http.Request) netip.Addr {
	source, _ := netip.ParseAddrPort(r.RemoteAddr) // the control socket's peers have none
	return source.Addr()
}

type statusKeeper struct {
	http.ResponseWriter
	status int
}

func (k *statusKeeper) WriteHeader(status int) {
	k.status = status
	k.ResponseWriter.WriteHeader(status)
}
