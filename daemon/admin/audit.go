package admin

import (
	"net/http"
	"net/netip"

	"github.com/basaltstore/basalt/appliance/auth/audit"
)

// Audited puts every request but the reports, which monitors poll, in the audit log.
func Audited(log *audit.Log, user string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			next.ServeHTTP(w, r)
			return
		}
		answer := &statusKeeper{w, http.StatusOK}
		next.ServeHTTP(answer, r)
		auditRequest(log, r, user, answer.status)
	})
}

func auditRequest(log *audit.Log, r *http.Request, user string, status int) {
	log.Admin(audit.AdminRequest{Method: r.Method, Path: r.URL.Path, Status: status, Source: sourceOf(r), User: user})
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
