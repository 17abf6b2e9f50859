package harness

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"
)

// The ports that tests are given. They lie below those from which the kernel serves clients.
const firstPort, portCount = 10000, 22000

// FreeAddress returns a loopback address that nothing listens on. No other test, in this process
// or another, is given it until this process ends, so it stays free while a daemon restarts.
func FreeAddress(t testing.TB) string {
	t.Helper()
	start := rand.IntN(portCount)
	for i := range portCount {
		port := firstPort + (start+i)%portCount
		if err := reservePort(port); !errors.Is(err, unix.EADDRINUSE) {
			Must(t, err)
			return fmt.Sprintf("127.0.0.1:%d", port)
		}
	}
	t.Fatal("found no free port")
	return ""
}

// reservePort fails with EADDRINUSE if a test has been given the port, or a program listens on it.
//
// The reservation is a name among the abstract Unix sockets. The kernel gives such a name to one
// socket of a network namespace, which is also the scope of a port, and frees it when its process ends.
func reservePort(port int) error {
	reservation, err := bind(unix.AF_UNIX, &unix.SockaddrUnix{Name: fmt.Sprint("@basalt-test-port-", port)})
	if err != nil {
		return err
	}
	// The probe must not listen. A child that another test is starting has a copy of it until
	// the child's exec, and a listening copy would keep the daemon from the port.
	probe, err := bind(unix.AF_INET, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: port})
	if err != nil {
		return errors.Join(err, unix.Close(reservation))
	}
	return unix.Close(probe)
}

func bind(family int, address unix.Sockaddr) (socket int, err error) {
	if socket, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return -1, err
	}
	if err = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err == nil {
		err = unix.Bind(socket, address)
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(socket))
	}
	return socket, nil
}
