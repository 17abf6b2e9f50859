package admin

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
)

func TestOnlyTheTokenGetsIn(t *testing.T) {
	for _, c := range []struct {
		token, header string
		want          int
	}{
		{"right", "Bearer right", 200}, {"right", "bearer right", 200},
		{"right", "Bearer righ", 401}, {"right", "Basic right", 401}, {"right", "right", 401},
		{"right", "", 401}, {"", "", 401}, {"", "Bearer ", 401},
	} {
		request, answer, refused := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder(), false
		request.Header.Set("Authorization", c.header)
		next := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
		RequireToken(func() string { return c.token }, next, func(*http.Request) { refused = true }).ServeHTTP(answer, request)
		if answer.Code != c.want || refused != (c.want == 401) {
			t.Errorf("%+v: got %d", c, answer.Code)
		}
	}
}

func TestATicketWorksOnceAndOnlyForAMinute(t *testing.T) {
	var tickets Tickets
	now, object := time.Now(), api.Object{Bucket: "b", Key: "k"}
	var words []string
	for range maxTickets {
		word, err := tickets.Issue(object, now)
		if err != nil {
			t.Fatal(err)
		}
		words = append(words, word)
	}
	if _, err := tickets.Issue(object, now); !errors.Is(err, fault.SlowDown) {
		t.Errorf("past the limit: %v", err)
	}
	if got, err := tickets.Redeem(words[0], now); got != object || err != nil {
		t.Errorf("first use: %v, %v", got, err)
	}
	if _, err := tickets.Redeem(words[0], now); !errors.Is(err, fault.Denied) {
		t.Errorf("second use: %v", err)
	}
	if _, err := tickets.Redeem(words[1], now.Add(61*time.Second)); !errors.Is(err, fault.Denied) {
		t.Errorf("late use: %v", err)
	}
}

func TestTheControlSocketWorksInADeepFolder(t *testing.T) {
	folder := filepath.Join(t.TempDir(), strings.Repeat("deep", 40))
	if err := os.Mkdir(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	mux := http.NewServeMux()
	Handle(mux, api.RouteDriveLocate, func(_ context.Context, l api.Locate) (api.Done, error) {
		if l.Off {
			return api.Done{}, fault.New(fault.InvalidRequest, "it is off")
		}
		return api.Done{Message: l.Drive}, nil
	})
	socket, err := ServeSocket(folder, mux)
	if err != nil {
		t.Fatal(err)
	}
	call := func(request any) (api.Done, error) {
		return api.Call[api.Done](t.Context(), api.NewClient(folder), api.RouteDriveLocate, request)
	}
	if done, err := call(api.Locate{Drive: "d1"}); done.Message != "d1" || err != nil {
		t.Errorf("got %v, %v", done, err)
	}
	if _, err := call(api.Locate{Off: true}); StatusOf(err) != http.StatusConflict || err.Error() != "it is off" {
		t.Errorf("a refusal came back as %v", err)
	}
	for _, bad := range []any{api.Browse{}, api.Locate{Drive: strings.Repeat("x", maxRequestBytes)}} {
		if _, err := call(bad); StatusOf(err) != http.StatusBadRequest {
			t.Errorf("a bad request came back as %v", err)
		}
	}
	socket.Close()
	if _, err := call(nil); !errors.Is(err, api.ErrNotRunning) {
		t.Errorf("after Close: %v", err)
	}
}
