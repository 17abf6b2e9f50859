package api

import (
	"errors"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// listen returns a control socket that accepts nobody yet, and a client of it.
func listen(t *testing.T) (net.Listener, *Client) {
	stateDir := t.TempDir()
	listener, err := net.Listen("unix", filepath.Join(stateDir, SocketName))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener, NewClient(stateDir)
}

func TestAFrozenDaemonIsReported(t *testing.T) {
	_, client := listen(t)
	client.patience = 50 * time.Millisecond
	for route, mayGoOn := range map[string]bool{RouteStatus: false, RouteScrubWait: true} {
		_, err := Call[Done](t.Context(), client, route, nil)
		if !errors.Is(err, ErrNoAnswer) || strings.Contains(err.Error(), "may still carry out") != mayGoOn {
			t.Errorf("%s: %v", route, err)
		}
	}
}

func TestAnActionIsAwaitedWhileTheDaemonAnswersProbes(t *testing.T) {
	listener, client := listen(t)
	probed := make(chan struct{}, 100)
	mux := http.NewServeMux()
	mux.HandleFunc(RouteHealth, func(w http.ResponseWriter, _ *http.Request) {
		probed <- struct{}{}
		w.WriteHeader(http.StatusNotFound)
	})
	mux.HandleFunc(RouteScrubWait, func(w http.ResponseWriter, _ *http.Request) {
		<-probed
		<-probed
		_, _ = io.WriteString(w, `{"message": "done"}`)
	})
	go http.Serve(listener, mux) //nolint:errcheck // it ends when the listener is closed
	if done, err := Call[Done](t.Context(), client, RouteScrubWait, nil); err != nil || done.Message != "done" {
		t.Fatalf("got %+v, %v", done, err)
	}
}
