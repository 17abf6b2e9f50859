package systemd

import (
	"errors"
	"net"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"
)

func TestMessagesReachTheManager(t *testing.T) {
	for _, address := range []string{t.TempDir() + "/notify", "@basalt-test-" + strconv.Itoa(os.Getpid())} {
		socket, err := net.ListenPacket("unixgram", address)
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
		t.Setenv("NOTIFY_SOCKET", address)
		m := Connect()
		if os.Getenv("NOTIFY_SOCKET") != "" {
			t.Error("a child process would inherit the socket")
		}
		if err := errors.Join(m.Ready(), m.Reloading(), m.Status("drive\nREADY=1"), m.Feed(), m.Stopping()); err != nil {
			t.Fatal(err)
		}
		for _, want := range []string{"READY=1", `RELOADING=1\nMONOTONIC_USEC=[1-9]\d*`, "STATUS=drive READY=1", "WATCHDOG=1", "STOPPING=1"} {
			message := make([]byte, 100)
			n, _, err := socket.ReadFrom(message)
			if err != nil || !regexp.MustCompile("^"+want+"$").Match(message[:n]) {
				t.Errorf("got %q, %v; want %q", message[:n], err, want)
			}
		}
	}
}

func TestTheWatchdogIsOursOnlyIfItNamesNoOtherProcess(t *testing.T) {
	for pid, want := range map[string]time.Duration{"": time.Minute, strconv.Itoa(os.Getpid()): time.Minute, "0": 0} {
		t.Setenv("NOTIFY_SOCKET", t.TempDir()+"/notify")
		t.Setenv("WATCHDOG_USEC", "60000000")
		t.Setenv("WATCHDOG_PID", pid)
		if got := Connect().Watchdog(); got != want {
			t.Errorf("with WATCHDOG_PID=%q: got %v, want %v", pid, got, want)
		}
	}
}

func TestWithoutAManagerNothingFails(t *testing.T) {
	t.Setenv("NOTIFY_SOCKET", "")
	if m := Connect(); m.Ready() != nil || m.Watchdog() != 0 {
		t.Errorf("got %+v", m)
	}
}
