package server

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/basaltstore/basalt/daemon/admin"
	"github.com/basaltstore/basalt/daemon/api"
)

// serveControlSocket serves the API to the command line. Profiles are served only here, since they
// show memory, and outside the gate, since a slow start or stop is worth one.
func (d *daemon) serveControlSocket(context.Context) error {
	d.spawn(d.metrics.Run)

	mux := http.NewServeMux()
	mux.Handle("/", admin.Audited(d.audit, "local", http.HandlerFunc(d.serveAdmin)))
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

// serveAdmin passes on a request that the control socket or the admin listener has let in.
func (d *daemon) serveAdmin(w http.ResponseWriter, r *http.Request) {
	if d.whole.Load() {
		d.routes.ServeHTTP(w, r)
	} else {
		admin.Fail(w, d.gate.refusal())
	}
}

// offerOwnRoutes adds the routes that every daemon answers itself, also in a grid.
func (d *daemon) offerOwnRoutes(mux *http.ServeMux) {
	admin.Report(mux, api.RouteStatus, d.Status)
	admin.Report(mux, api.RouteEvents, func(context.Context) ([]api.Event, error) { return d.log.Events(), nil })
	admin.Report(mux, api.RouteRates, d.rates)
	mux.Handle(api.RouteMetrics, d.metrics.Handler())
}
