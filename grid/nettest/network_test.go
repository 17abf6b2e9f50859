package nettest_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	xnettest "golang.org/x/net/nettest"

	"github.com/basaltstore/basalt/grid/nettest"
)

func connect(t *testing.T) (n *nettest.Network, a, b net.Conn) {
	t.Helper()
	n = nettest.New()
	listener, err := n.Listen("b:echo")
	if err != nil {
		t.Fatal(err)
	}
	if a, err = n.Dial(t.Context(), "a", "b:echo"); err != nil {
		t.Fatal(err)
	}
	if b, err = listener.Accept(); err != nil {
		t.Fatal(err)
	}
	return n, a, b
}

func send(t *testing.T, c net.Conn, text string) {
	t.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		t.Fatal(err)
	}
}

// expect reads once, and waits no more than a minute.
func expect(t *testing.T, c net.Conn, text string, failure error) {
	t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(time.Minute))
	p := make([]byte, 100)
	if n, err := c.Read(p); string(p[:n]) != text || !errors.Is(err, failure) {
		t.Fatalf("read %q, %v; want %q, %v", p[:n], err, text, failure)
	}
}

func TestConnectionsKeepTheContractOfNetConn(t *testing.T) {
	xnettest.TestConn(t, func() (a, b net.Conn, stop func(), err error) {
		_, a, b = connect(t)
		return a, b, func() { _, _ = a.Close(), b.Close() }, nil
	})
}

func TestPartitionHoldsOneDirectionAndDeliversLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, a, b := connect(t)
		n.Partition("a", "b")
		send(t, a, "late")
		send(t, b, "prompt")
		expect(t, a, "prompt", nil)
		_ = a.Close()
		expect(t, b, "", os.ErrDeadlineExceeded)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := n.Dial(ctx, "a", "b:echo"); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("dialing across the partition: %v", err)
		}
		n.Heal("a", "b")
		expect(t, b, "late", nil)
		expect(t, b, "", io.EOF)
	})
}

func TestResetLosesWhatWasHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, a, b := connect(t)
		n.Isolate("a")
		send(t, a, "lost")
		n.Reset("b", "a")
		n.HealAll()
		expect(t, b, "", syscall.ECONNRESET)
		expect(t, a, "", syscall.ECONNRESET)
	})
}

func TestPausedNodeReadsLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, a, b := connect(t)
		n.Pause("b")
		send(t, a, "waiting")
		expect(t, b, "", os.ErrDeadlineExceeded)
		n.Resume("b")
		expect(t, b, "waiting", nil)
	})
}

func TestPowerCutIsSilentUntilTheNodeIsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, a, b := connect(t)
		n.PowerOff("b")
		expect(t, b, "", net.ErrClosed)
		_ = b.Close()
		send(t, a, "anyone there?")
		expect(t, a, "", os.ErrDeadlineExceeded)
		n.PowerOn("b")
		expect(t, a, "", syscall.ECONNRESET)
		if _, err := n.Dial(t.Context(), "a", "b:echo"); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatalf("dialing a listener from before the power cut: %v", err)
		}
	})
}
