package harness

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAPortIsGivenOnceAmongAllProcesses(t *testing.T) {
	const variable = "BASALT_RESERVED_PORT"
	expectTaken := func(port int) {
		t.Helper()
		if err := reservePort(port); !errors.Is(err, unix.EADDRINUSE) {
			t.Fatalf("reserving the port %d gave %v", port, err)
		}
	}
	if port, err := strconv.Atoi(os.Getenv(variable)); err == nil { // this is the second process
		expectTaken(port)
		return
	}
	address := FreeAddress(t)
	port := int(netip.MustParseAddrPort(address).Port())
	expectTaken(port)
	Exec(t, "", []string{fmt.Sprint(variable, "=", port)}, os.Args[0], "-test.v", "-test.run", t.Name()).Expect(t, 0, "--- PASS")
	for _, address := range []string{address, "127.0.0.1:0"} {
		listener, err := net.Listen("tcp", address)
		Must(t, err)
		expectTaken(listener.Addr().(*net.TCPAddr).Port)
		Must(t, listener.Close())
	}
}

// failures records a test's errors instead of failing it.
type failures struct {
	testing.TB
	text strings.Builder
}

func (f *failures) Errorf(format string, args ...any) { fmt.Fprintf(&f.text, format, args...) }

func TestAnEndIsExplainedAndARaceFailsTheTest(t *testing.T) {
	const race = "echo 'WARNING: DATA RACE\nWrite at 0x10' >&2"
	for script, parts := range map[string][]string{
		"echo 'address already in use'; exit 1": {"ended by itself", "exit status 1", "no signal", "address already in use"},
		"echo 'panic: oops'; seq 20000; exit 2": {"It crashed:\npanic: oops"},
		"kill -KILL $$":                         {"signal: killed", "It printed nothing"},
		race:                                    {"the daemon has a data race", "Write at 0x10"},
	} {
		f := &failures{TB: t}
		d := &Daemon{Process: Process{t: f, kind: "daemon", logFile: t.TempDir() + "/log"}, Options: Options{Wrap: []string{"sh", "-c", script}, NoCheck: true}}
		d.Launch()
		<-d.exited
		d.finish()
		Contains(t, f.text.String(), parts...)
	}
	f := &failures{TB: t}
	Exec(f, "", nil, "sh", "-c", race)
	Contains(t, f.text.String(), "has a data race", "Write at 0x10")
}
