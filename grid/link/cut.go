package link

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// FailWhenCut closes the connection once the other machine has left its packets unanswered for about so long. A
// firewall or a bad route can drop one connection's packets while those of others pass. A peer that only
// doesn't read or reply is not cut off, as it would be by TCP_USER_TIMEOUT when its window stays closed.
func (c *Conn) FailWhenCut(limit time.Duration) {
	if socket, ok := c.raw.(*net.TCPConn); ok {
		failWhenCut(socket, limit)
	}
}

func failWhenCut(socket *net.TCPConn, limit time.Duration) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return // it is closed
	}
	// Keepalives give a connection that waits for a reply something to be unanswered.
	probe := max(time.Second, limit/4)
	_ = socket.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: probe, Interval: probe}) // it fails only on a closed socket
	var look func()
	look = func() {
		var info *unix.TCPInfo
		var failure error
		if raw.Control(func(fd uintptr) { info, failure = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }) != nil || failure != nil {
			return
		}
		// Both counts go back to zero with each answer, so at two at least one try has had its time.
		if max(info.Retransmits, info.Probes) >= 2 && time.Duration(info.Last_ack_recv)*time.Millisecond > limit {
			_ = socket.SetLinger(0) // or the kernel would deliver what is queued if the way opens again
			_ = socket.Close()
			return
		}
		time.AfterFunc(probe, look)
	}
	time.AfterFunc(probe, look)
}
