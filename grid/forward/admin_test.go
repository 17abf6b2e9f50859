package forward

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

func adminOf(n *testNode) http.Handler {
	return n.Admin("root", func(w http.ResponseWriter, err error) {
		status := http.StatusBadRequest
		if fault.CodeOf(err) == fault.Unavailable {
			status = http.StatusServiceUnavailable
		}
		http.Error(w, err.Error(), status)
	})
}

func callAdmin(ctx context.Context, n *testNode, method, body string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, method, "/api/x?y=1", strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer token")
	w.Header().Set("Cache-Control", "no-store")
	adminOf(n).ServeHTTP(w, r)
	return w
}

func TestTheHeadKnowsAnAdminsCaller(t *testing.T) {
	g := newGrid(t, setup{tcp: true})
	g.elect(g.a, 1, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, _ := CallerOf(r.Context())
		w.Header().Set("Cache-Control", "private")
		w.WriteHeader(http.StatusConflict)
		fmt.Fprintf(w, "%v %s %s %d %q", caller, r.RemoteAddr, r.URL, len(must(io.ReadAll(r.Body))), r.Header.Get("Authorization"))
	}))
	for _, n := range []*testNode{g.a, g.b} {
		w := callAdmin(t.Context(), n, http.MethodPost, strings.Repeat("x", maxAdminBodyBytes))
		want := fmt.Sprintf(`{%s root 192.0.2.1:1234} 192.0.2.1:1234 /api/x?y=1 %d ""`, n.name, maxAdminBodyBytes)
		if w.Code != http.StatusConflict || w.Body.String() != want || fmt.Sprint(w.Header()["Cache-Control"]) != "[private]" {
			t.Errorf("got %d %v %s, want %s", w.Code, w.Header(), w.Body, want)
		}
	}
	if w := callAdmin(t.Context(), g.b, http.MethodPost, strings.Repeat("x", maxAdminBodyBytes+1)); w.Code != http.StatusBadRequest {
		t.Errorf("a long body got %d", w.Code)
	}
}

func TestAnAdminsWaitEndsOnTheHeadWhenItsCallerLeaves(t *testing.T) {
	g, head := newGrid(t, setup{}), newStuck()
	g.elect(g.a, 1, head)
	ctx, leave := context.WithCancel(t.Context())
	go func() {
		<-head.entered
		leave()
	}()
	callAdmin(ctx, g.b, http.MethodGet, "")
	<-head.left
}

func TestAnAdminsChangeIsNeverRepeated(t *testing.T) {
	g, head := newGrid(t, setup{}), newStuck()
	g.elect(g.a, 1, head)
	go func() {
		<-head.entered
		g.network.Isolate("a")
		g.elect(g.c, 2, echo("c"))
	}()
	if w := callAdmin(t.Context(), g.b, http.MethodPost, "{}"); w.Code != http.StatusServiceUnavailable || !strings.Contains(w.Body.String(), inDoubt) {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}

func TestAnAdminsRequestHasItsOwnHold(t *testing.T) {
	g := newGrid(t, setup{Settings: Settings{AdminHold: time.Millisecond}})
	if w := callAdmin(t.Context(), g.b, http.MethodGet, ""); w.Code != http.StatusServiceUnavailable {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}
