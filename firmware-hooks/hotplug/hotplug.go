// Package hotplug hears from the kernel when block devices come, go and change.
package hotplug

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// Action is what happened to a device.
type Action string

// The actions.
const (
	Added   Action = "add"
	Removed Action = "remove"
	Changed Action = "change" // such as its size or its medium
	// Missed means that the kernel dropped events, so anything may have happened to any device.
	Missed Action = "missed"
)

// Event is one uevent of a block device.
type Event struct {
	Action Action
	Device sysfs.Number
}

const (
	kernelGroup    = 1
	maxEventBytes  = 8 << 10
	maxQueuedBytes = 1 << 20
)

// Listener is a subscription to the kernel's uevents.
type Listener struct{ socket *os.File }

// Listen subscribes. In a container with a user namespace of its own, no events come.
func Listen() (*Listener, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return nil, fmt.Errorf("open a uevent socket: %w", err)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, maxQueuedBytes) // a smaller one only overflows sooner
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelGroup}); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to uevents: %w", err), unix.Close(fd))
	}
	return &Listener{os.NewFile(uintptr(fd), "uevents")}, nil
}

// Next waits for an event. It fails once the listener is closed.
func (l *Listener) Next() (Event, error) {
	raw, err := l.socket.SyscallConn()
	if err != nil {
		return Event{}, err
	}
	message := make([]byte, maxEventBytes)
	for {
		var length int
		var from unix.Sockaddr
		var failure error
		if err := raw.Read(func(fd uintptr) bool {
			length, from, failure = unix.Recvfrom(int(fd), message, 0)
			return !errors.Is(failure, unix.EAGAIN)
		}); err != nil {
			return Event{}, err
		}
		if errors.Is(failure, unix.ENOBUFS) {
			return Event{Action: Missed}, nil
		} else if failure != nil {
			return Event{}, fmt.Errorf("read a uevent: %w", failure)
		}
		// Only the kernel has port 0.
		if sender, ok := from.(*unix.SockaddrNetlink); ok && sender.Pid == 0 {
			if event, ok := parse(string(message[:length])); ok {
				return event, nil
			}
		}
	}
}

// Close ends the subscription, and any call of Next.
func (l *Listener) Close() error { return l.socket.Close() }

// parse reads "ACTION@PATH", followed by KEY=VALUE fields, each ending in a zero byte.
func parse(message string) (Event, bool) {
	fields := map[string]string{}
	for field := range strings.SplitSeq(message, "\x00") {
		key, value, _ := strings.Cut(field, "=")
		fields[key] = value
	}
	major, badMajor := strconv.ParseUint(fields["MAJOR"], 10, 32)
	minor, badMinor := strconv.ParseUint(fields["MINOR"], 10, 32)
	action := Action(fields["ACTION"])
	return Event{action, sysfs.Number{Major: uint32(major), Minor: uint32(minor)}},
		fields["SUBSYSTEM"] == "block" && badMajor == nil && badMinor == nil && (action == Added || action == Removed || action == Changed)
}
