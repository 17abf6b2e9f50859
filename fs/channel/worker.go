package channel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxWorkers bounds the requests under way, and so the buffers. Waits for locks don't count.
	maxWorkers = 32
	// backlogThreshold is how many requests in a row must have been waiting before quick ones get another worker.
	backlogThreshold = 4

	headerRoom = 4096 // for all but the payload of a request or a reply

	// Offsets in struct fuse_in_header.
	opcodeAt = 4
	threadAt = 32
)

// The opcodes of linux/fuse.h that the workers tell apart.
const (
	opForget        = 2
	opUnlink        = 10
	opRmdir         = 11
	opRename        = 12
	opOpen          = 14
	opRead          = 15
	opWrite         = 16
	opRelease       = 18
	opFsync         = 20
	opFlush         = 25
	opInit          = 26
	opOpenDir       = 27
	opReleaseDir    = 29
	opFsyncDir      = 30
	opSetLock       = 32
	opSetLockWait   = 33
	opCreate        = 35
	opBatchForget   = 42
	opRename2       = 45
	opCopyFileRange = 47
	opTmpfile       = 51
)

// buffers hold a request and its reply, each as the handler's list of one slice.
type buffers struct {
	request []byte
	in, out [1][]byte
}

func newBuffers(payload int) *buffers {
	return &buffers{request: make([]byte, headerRoom+payload), out: [1][]byte{make([]byte, headerRoom+payload)}}
}

// startWorker starts a worker, unless one is waiting for a request already.
func (c *Channel) startWorker() {
	if c.listening.Load() {
		return
	}
	c.admission.Lock()
	defer c.admission.Unlock()
	if c.ended.Load() || !c.takeWorkerSlot() {
		return
	}
	select {
	case c.recall <- struct{}{}:
	default:
		c.running.Go(func() {
			for c.work(); c.park(); {
				c.work()
			}
		})
	}
}

// park keeps an idle goroutine for the next startWorker, because its stack has grown already.
func (c *Channel) park() (recalled bool) {
	defer c.parked.Add(-1)
	if c.parked.Add(1) > maxWorkers {
		return false
	}
	select {
	case <-c.recall:
		return true
	case <-c.done:
		return false
	}
}

func (c *Channel) takeWorkerSlot() bool {
	for n := c.workers.Load(); n < maxWorkers; n = c.workers.Load() {
		if c.workers.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

func (c *Channel) work() {
	b, _ := c.buffers.Get().(*buffers)
	for queue := (backlog{}); ; {
		waited, ok := c.receive(b)
		if !ok {
			break
		}
		c.requests.Add(1)
		c.watch.taken()
		opcode, thread := binary.NativeEndian.Uint32(b.request[opcodeAt:]), binary.NativeEndian.Uint32(b.request[threadAt:])
		queue.note(opcode, thread, waited)
		switch opcode {
		case opInit:
			c.noteInit(b.in[0])
		case opSetLock, opSetLockWait:
			if b = c.answerOutsidePool(b); b == nil {
				return
			}
			continue
		case opRead, opWrite, opFsync, opFlush, opFsyncDir, opCopyFileRange: // may wait for the drives
			if queue.length > 0 || c.workers.Load() > 1 {
				c.startWorker()
			}
		default:
			if queue.length >= backlogThreshold {
				c.startWorker()
			}
		}
		if !c.answerUnlessKilled(b, opcode, thread) {
			c.buffers.Put(b)
			return
		}
	}
	c.buffers.Put(b)
	c.workers.Add(-1)
}

// answerOutsidePool gives up the worker's place and buffers for a request that may
// wait for other requests. It returns new buffers, or nil if there is no place left.
func (c *Channel) answerOutsidePool(b *buffers) *buffers {
	var request, reply [256]byte
	small := buffers{in: [1][]byte{request[:copy(request[:], b.in[0])]}, out: [1][]byte{reply[:]}}
	c.buffers.Put(b)
	c.workers.Add(-1)
	c.answer(&small)
	if !c.takeWorkerSlot() {
		return nil
	}
	b, _ = c.buffers.Get().(*buffers)
	return b
}

func (c *Channel) answer(b *buffers) { c.reply(b, c.handle(b)) }

// handle returns the length of the reply, which is zero if there is none.
func (c *Channel) handle(b *buffers) int {
	n, status := c.handler.HandleRequest(b.in[:], b.out[:])
	if !status.Ok() {
		c.end(fmt.Errorf("the kernel sent a request that can't be answered: %s", status))
		return 0
	}
	return n
}

func (c *Channel) reply(b *buffers, n int) {
	if n > 0 {
		// If the kernel refuses a reply it has given up the request, or fails it itself.
		_, _ = unix.Write(c.device, b.out[0][:n])
	}
}

// receive reads a request, and reports whether it had to wait. It fails if
// there is none and another worker is listening, or if the channel has ended.
func (c *Channel) receive(b *buffers) (waited, ok bool) {
	if c.read(b) {
		return false, true
	}
	if !c.listening.CompareAndSwap(false, true) {
		return true, false
	}
	defer c.listening.Store(false)
	if c.pollBackoff.polls() {
		for start := time.Now(); time.Since(start) < pollTime; {
			if c.read(b) {
				c.pollBackoff.succeeded()
				return true, true
			}
		}
		c.pollBackoff.failed()
	}
	for !c.ended.Load() {
		events := [...]unix.PollFd{{Fd: int32(c.device), Events: unix.POLLIN}, {Fd: int32(c.stop), Events: unix.POLLIN}}
		if _, err := unix.Poll(events[:], -1); err != nil && !errors.Is(err, unix.EINTR) {
			c.end(fmt.Errorf("waiting for a request: %w", err))
		}
		if c.read(b) {
			return true, true
		}
	}
	return true, false
}

// read takes a request if one is waiting.
func (c *Channel) read(b *buffers) bool {
	if c.ended.Load() {
		return false
	}
	n, err := unix.Read(c.device, b.request)
	switch {
	case err == nil:
		b.in[0] = b.request[:n]
		return true
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR), errors.Is(err, unix.ENOENT):
	case errors.Is(err, unix.ENODEV), errors.Is(err, unix.ECONNABORTED):
		c.end(nil)
	default:
		c.end(fmt.Errorf("reading a request: %w", err))
	}
	return false
}
