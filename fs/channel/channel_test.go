package channel_test

import (
	"encoding/binary"
	"sync/atomic"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/fs/channel"
)

// The opcodes of linux/fuse.h.
const (
	getAttr     = 3
	read        = 15
	setLockWait = 33
)

// echo returns each request, those with the opcode slow only once open is closed.
type echo struct {
	slow    uint32
	open    chan struct{}
	entered atomic.Int32
}

func (e *echo) HandleRequest(in, out [][]byte) (int, fuse.Status) {
	if binary.NativeEndian.Uint32(in[0][4:]) == e.slow {
		e.entered.Add(1)
		<-e.open
	}
	return copy(out[0], in[0]), fuse.OK
}

// kernel is the far end of a socket that, like the device, keeps messages whole.
type kernel int

func (k kernel) send(t *testing.T, opcode uint32) {
	if _, err := unix.Write(int(k), binary.NativeEndian.AppendUint32(make([]byte, 4), opcode)); err != nil {
		t.Fatal(err)
	}
}

func (k kernel) expect(t *testing.T, opcode uint32) {
	reply := make([]byte, 8)
	if _, err := unix.Read(int(k), reply); err != nil || binary.NativeEndian.Uint32(reply[4:]) != opcode {
		t.Fatalf("got the reply %v and the error %v, want the opcode %d", reply, err, opcode)
	}
}

func TestRequestsThatWaitHoldUpNoOthers(t *testing.T) {
	for name, c := range map[string]struct {
		opcode uint32
		count  int32
	}{
		"one that is usually quick":   {getAttr, 1},
		"many reads":                  {read, 31},
		"more locks than are workers": {setLockWait, 100},
	} {
		t.Run(name, func(t *testing.T) {
			pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer unix.Close(pair[1])
			handler, far := &echo{slow: c.opcode, open: make(chan struct{})}, kernel(pair[1])
			served, err := channel.Serve(pair[0], handler)
			if err != nil {
				t.Fatal(err)
			}
			for range c.count {
				far.send(t, c.opcode)
			}
			for passed := false; !passed; {
				passed = handler.entered.Load() == c.count
				far.send(t, 1)
				far.expect(t, 1)
			}
			close(handler.open)
			for range c.count {
				far.expect(t, c.opcode)
			}
			if err := served.Close(); err != nil {
				t.Error(err)
			}
		})
	}
}
