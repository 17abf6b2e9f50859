package server

import (
	"context"
	"net/http"
	"net/http/pprof"

	"github.com/basaltstore/basalt/daemon/admin"
)

// serveControlSocket serves the API to the command line. Profiles are served only here, since they
// show memory, and outside the gate, since a slow start or stop is worth one.
func (d *daemon) serveControlSocket(context.Context) error {
	d.spawn(d.metrics.Run)

	mux := http.NewServeMux()
	mux.Handle("/", admin.Audited(d.audit, "local", &d.gate))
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
