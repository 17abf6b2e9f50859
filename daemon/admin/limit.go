package admin

import (
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// inTurn runs at most so many calls at once, and has the others wait.
func inTurn(calls int, next http.Handler) http.Handler {
	slots := make(chan struct{}, calls)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
			next.ServeHTTP(w, r)
		case <-time.After(stallTimeout):
			Fail(w, fault.New(fault.SlowDown, "too many calls are under way; try again"))
		case <-r.Context().Done():
		}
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
