// Package channel carries FUSE requests from the kernel to a handler, and
// replies and notices back.
//
// A program that works through many small files waits for a dozen requests for
// each, one after the other, and waking a thread costs more than answering one.
// So the worker that has just replied polls briefly for the next request, and
// more workers are started only for requests that overlap or take long.
package channel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// MaxPayload is the most that one request reads or writes.
const MaxPayload = 1 << 20

// Handler answers a request, and returns the reply's length, or zero for none.
// A fuse.ProtocolServer is one.
type Handler interface {
	HandleRequest(in, out [][]byte) (int, fuse.Status)
}

// Channel is the daemon's end of one mount.
type Channel struct {
	device  int
	stop    int // an eventfd that ends the wait for requests
	handler Handler

	buffers     sync.Pool
	workers     atomic.Int32
	parked      atomic.Int32
	recall      chan struct{}
	running     sync.WaitGroup
	listening   atomic.Bool // one worker is waiting for a request
	pollBackoff pollBackoff // belongs to that worker
	watch       *watch
	requests    atomic.Uint64
	canExpire   atomic.Bool
	pending     atomic.Pointer[pendingSet] // nil unless ReleaseKilled has been called

	admission sync.Mutex // keeps workers from starting once the channel has ended
	ended     atomic.Bool
	done      chan struct{}
	cause     error

	notifying sync.RWMutex
	silent    bool
}

// Serve answers the requests on a descriptor of /dev/fuse, which it takes over.
func Serve(device int, handler Handler) (*Channel, error) {
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("eventfd: %w", err), unix.Close(device))
	}
	if err := unix.SetNonblock(device, true); err != nil {
		return nil, errors.Join(err, unix.Close(device), unix.Close(stop))
	}
	c := &Channel{device: device, stop: stop, handler: handler, recall: make(chan struct{}), done: make(chan struct{})}
	c.buffers.New = func() any { return newBuffers(MaxPayload) }
	c.watch = newWatch(func() bool { return c.listening.Load() || c.ended.Load() }, c.startWorker)
	c.startWorker()
	return c, nil
}

// Done is closed when no more requests will be taken: the kernel has let go of the mount, or Close was called.
func (c *Channel) Done() <-chan struct{} { return c.done }

// Requests returns how many the kernel has sent.
func (c *Channel) Requests() uint64 { return c.requests.Load() }

func (c *Channel) end(cause error) {
	c.admission.Lock()
	defer c.admission.Unlock()
	if !c.ended.Swap(true) {
		_, err := unix.Write(c.stop, binary.NativeEndian.AppendUint64(nil, 1))
		c.cause = errors.Join(cause, err)
		close(c.done)
	}
}

// Close waits for the requests that are being answered, and cuts off whoever
// still uses the mount. It returns what ended the channel, if that was a failure.
func (c *Channel) Close() error {
	// A notice may be waiting for a request, so the workers outlast the notices.
	c.notifying.Lock()
	c.silent = true
	c.notifying.Unlock()
	c.end(nil)
	c.running.Wait()
	c.watch.timer.Stop()
	return errors.Join(c.cause, unix.Close(c.device), unix.Close(c.stop))
}
