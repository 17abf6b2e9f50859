package admin

import (
	"net/http"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/s3api/server"
)

// callBytes is what a call reserves for its JSON, or for the metrics and their compression.
const callBytes = 1 << 20

// Metered makes each call wait its turn for the listener's memory.
func Metered(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if server.AccountOf(w).Reserve(callBytes) != nil {
			Fail(w, fault.New(fault.SlowDown, "too many calls are under way; try again"))
			return
		}
		next.ServeHTTP(w, r)
	})
}

// AtMost refuses the calls beyond a number that are under way at once. It is for those that can
// last long, which would otherwise take all of a listener's connections.
func AtMost(calls int, next http.Handler) http.Handler {
	slots := make(chan struct{}, calls)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
			next.ServeHTTP(w, r)
		default:
			Fail(w, fault.Newf(fault.SlowDown, "%d calls of this kind are under way already; try again when one has ended", calls))
		}
	})
}
