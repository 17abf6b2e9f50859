package admin

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/console"
)

// Front says where the admin listener is, and what lies behind it. Either address may be empty.
type Front struct {
	Address, TLSAddress string
	TLS                 *tls.Config
	// Routes serves the API, the metrics and the links to downloads.
	Routes http.Handler
	// Ready returns why the daemon doesn't serve. Its words are shown to callers without the token.
	Ready func(context.Context) error
	Token func() string
	Audit *audit.Log // may be nil
	Log   *slog.Logger
}

// Each kind of call that can last has a part of the connections, so that some are always left for /healthz.
const (
	maxLongCalls = 32
	// maxCalls bounds the memory of the other calls, for their JSON or for the metrics and their compression.
	maxCalls = 16
)

func (f Front) handler() http.Handler {
	withToken := func(next http.Handler) http.Handler {
		return RequireToken(f.Token, next, func(r *http.Request) { auditRequest(f.Audit, r, "", http.StatusUnauthorized) })
	}
	routes := protected(Audited(f.Audit, "admin", f.Routes))
	calls, waits := withToken(inTurn(maxCalls, routes)), withToken(AtMost(maxLongCalls, routes))

	mux := http.NewServeMux()
	console.Register(mux)
	mux.Handle("/api/", calls)
	mux.Handle(api.RouteMetrics, calls)
	mux.Handle(api.RouteScrubWait, waits)
	mux.Handle(api.RouteDriveWait, waits)
	mux.Handle(api.RouteCheck, waits)
	// A link needs no token and no body, which a grid's node would hold in memory to pass it on.
	mux.Handle(api.RouteLink, AtMost(maxLongCalls, http.MaxBytesHandler(routes, 0)))
	mux.HandleFunc(api.RouteHealth, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.Handle(api.RouteReady, AtMost(maxLongCalls, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := f.Ready(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	})))
	return Confine(mux)
}
