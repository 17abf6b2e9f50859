package link

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func socketPair(t *testing.T) (near, far *net.TCPConn) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if near, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr)); err == nil {
		far, err = listener.AcceptTCP()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

// dropArrivals has a socket's filter throw away every packet, as a firewall would.
func dropArrivals(t *testing.T, socket *net.TCPConn) {
	t.Helper()
	raw, err := socket.SyscallConn()
	if err == nil {
		drop := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
		_ = raw.Control(func(fd uintptr) {
			err = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &drop)
		})
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestAConnectionFailsWhenItIsCutAndNotWhenItsPeerIsBusy(t *testing.T) {
	const limit, bytes = 200 * time.Millisecond, 32 << 20
	blocked, busyPeer := socketPair(t)
	failWhenCut(blocked, limit)
	go func() { _, _ = blocked.Write(make([]byte, bytes)) }() // the read below shows how it ends

	waiting, waitingPeer := socketPair(t)
	sending, sendingPeer := socketPair(t)
	dropArrivals(t, waitingPeer)
	dropArrivals(t, sendingPeer)
	if _, err := sending.Write([]byte("request")); err != nil {
		t.Fatal(err)
	}
	for _, socket := range []*net.TCPConn{waiting, sending} {
		failWhenCut(socket, limit)
	}
	for _, socket := range []*net.TCPConn{waiting, sending} {
		if _, err := socket.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
			t.Errorf("a read on a connection that is cut: %v", err)
		}
	}
	if n, err := io.CopyN(io.Discard, busyPeer, bytes); err != nil {
		t.Errorf("a peer that was late to read got %d bytes: %v", n, err)
	}
}
