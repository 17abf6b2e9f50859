package memory

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

func TestCallsThatWaitLeaveRoomForOthersAndEndWithTheirClients(t *testing.T) {
	a := start(t)
	// Half of a body keeps each call under way for as long as a scrub would.
	call := api.RouteScrubWait + " HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer " + harness.AdminToken + "\r\nContent-Length: 2\r\n\r\n{"
	crowd := a.crowd(a.AdminURL, 300, call)
	for _, route := range []string{api.RouteHealth, api.RouteStatus} {
		if status, answer := a.Admin(route, harness.AdminToken, ""); status != http.StatusOK {
			t.Errorf("%s gave %d: %s", route, status, answer)
		}
	}
	for _, c := range crowd {
		harness.Must(t, c.Close())
	}
	harness.Eventually(t, "a new call to be taken", func() bool {
		status, _ := a.Admin(api.RouteScrubWait, harness.AdminToken, "")
		return status == http.StatusOK
	})
}

func TestCommandsSayThatAFrozenDaemonDoesNotAnswer(t *testing.T) {
	t.Parallel()
	a := start(t)
	a.Signal(syscall.SIGSTOP)
	defer a.Signal(syscall.SIGCONT)
	a.Try("status").Expect(t, 1, "does not answer")
}
