package etcd

import (
	"context"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/pause"
)

// keepPeersAlive has the kernel end this member's connections to the others once they are cut.
//
// etcd means to time out its reads of them, but its transport sets Dial beside DialContext, which net/http
// prefers. So a stream outlasts a partition, and then stays silent until TCP's next retransmission, for as
// long again. Meanwhile the member can't vote. etcd takes no dialer, so its sockets are found by their port.
func (c *Cluster) keepPeersAlive(ctx context.Context) {
	timeout := max(2*time.Second, 4*c.config.Election)
	for ; ctx.Err() == nil; pause.For(ctx, timeout/2) {
		for _, fd := range socketsTo(c.peerPorts()) {
			limitSilence(fd, timeout)
		}
	}
}

func (c *Cluster) peerPorts() (ports []int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.members {
		_, port, _ := net.SplitHostPort(strings.TrimPrefix(m.peerURL, "https://"))
		if number, err := strconv.Atoi(port); err == nil {
			ports = append(ports, number)
		}
	}
	return ports
}

// socketsTo returns the descriptors of this process that are connected to one of the ports.
func socketsTo(ports []int) (found []int) {
	folder, err := os.Open("/proc/self/fd")
	if err != nil {
		return nil
	}
	defer folder.Close()
	names, _ := folder.Readdirnames(0) // what it has read is of use in any case
	for _, name := range names {
		if fd, err := strconv.Atoi(name); err == nil && slices.Contains(ports, remotePort(fd)) {
			found = append(found, fd)
		}
	}
	return found
}

// remotePort returns zero for anything but a connected Internet socket.
func remotePort(fd int) int {
	peer, _ := unix.Getpeername(fd)
	switch address := peer.(type) {
	case *unix.SockaddrInet4:
		return address.Port
	case *unix.SockaddrInet6:
		return address.Port
	}
	return 0
}

// limitSilence makes a connection fail when the other machine has acknowledged nothing for a time.
// The descriptor may have been closed or reused meanwhile. Then this fails, or another connection gets the limit.
func limitSilence(fd int, limit time.Duration) {
	if now, err := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT); err != nil || now != 0 {
		return
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 1)
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
}
