package etcd

import (
	"net"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func TestConnectionsBetweenMembersEndSoonAfterACut(t *testing.T) {
	t.Parallel()
	g := newGrid(t, 3)
	g.start(g.nodes[1:]...)
	peer := must(net.ResolveTCPAddr("tcp", portAfter(g.nodes[0].Address, peerPort)))
	eventually(t, "both streams of both other members are probed, and time out", func() bool {
		limited := slices.DeleteFunc(socketsTo([]int{peer.Port}), func(fd int) bool {
			remote, _ := unix.Getpeername(fd)
			address, ok := remote.(*unix.SockaddrInet4)
			timeout, _ := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
			idle, _ := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
			return !ok || !peer.IP.Equal(address.Addr[:]) || timeout == 0 || idle != 1
		})
		return len(limited) >= 4
	})
}
