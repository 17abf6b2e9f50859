package channel

import (
	"encoding/binary"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Once the daemon has taken a request, the kernel makes its thread wait for the reply even after SIGKILL.
// Where a reply can take as long as a network is down, the channel answers for the handler instead.
const (
	killedInterval = 250 * time.Millisecond
	// maxAbandoned bounds the workers that are still in the handler for a request that has been answered so.
	maxAbandoned = 128

	// Sizes and offsets in the structs of linux/fuse.h.
	inHeaderBytes, outHeaderBytes = 40, 16
	uniqueAt, errorAt             = 8, 4
	entryOutBytes, releaseInBytes = 128, 24
)

// pending is a request that the handler has.
type pending struct {
	unique    uint64
	thread    uint32
	looks     int
	abandoned bool
}

type pendingSet struct {
	mu        sync.Mutex
	requests  map[*pending]struct{}
	abandoned int
}

// ReleaseKilled fails the requests of threads that have been killed, when they have waited for a
// while. The handler goes on with them all the same, so what they asked for may still happen.
func (c *Channel) ReleaseKilled(killed func(thread uint32) bool) {
	set := &pendingSet{requests: map[*pending]struct{}{}}
	c.pending.Store(set)
	go func() {
		ticker := time.NewTicker(killedInterval)
		defer ticker.Stop()
		for {
			select {
			case <-c.done:
				return
			case <-ticker.C:
				for _, p := range set.slow() {
					if killed(p.thread) {
						c.abandon(set, p)
					}
				}
			}
		}
	}()
}

func (set *pendingSet) slow() (slow []*pending) {
	set.mu.Lock()
	defer set.mu.Unlock()
	for p := range set.requests {
		if p.looks++; p.looks > 1 && !p.abandoned {
			slow = append(slow, p)
		}
	}
	return slow
}

// abandon answers a request with EINTR, and gives its worker's place to another.
func (c *Channel) abandon(set *pendingSet, p *pending) {
	set.mu.Lock()
	defer set.mu.Unlock()
	if _, waiting := set.requests[p]; !waiting || set.abandoned == maxAbandoned {
		return
	}
	p.abandoned = true
	set.abandoned++
	interrupted := -int32(syscall.EINTR)
	reply := binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(nil, outHeaderBytes), uint32(interrupted))
	_, _ = unix.Write(c.device, binary.NativeEndian.AppendUint64(reply, p.unique)) // as in answer
	c.workers.Add(-1)
	c.startWorker()
}

// answerUnlessKilled is answer. It reports false if the worker has lost its place.
func (c *Channel) answerUnlessKilled(b *buffers, opcode, thread uint32) bool {
	set := c.pending.Load()
	// The kernel would let the next request at the same names, which a late removal could then overtake.
	if set == nil || thread == 0 || opcode == opUnlink || opcode == opRmdir || opcode == opRename || opcode == opRename2 {
		c.answer(b)
		return true
	}
	p := &pending{unique: binary.NativeEndian.Uint64(b.request[uniqueAt:]), thread: thread}
	set.mu.Lock()
	set.requests[p] = struct{}{}
	set.mu.Unlock()
	n := c.handle(b)
	set.mu.Lock()
	if delete(set.requests, p); p.abandoned {
		set.abandoned--
	}
	set.mu.Unlock()
	if !p.abandoned {
		c.reply(b, n)
		return true
	}
	c.releaseUnclaimed(b, opcode)
	return c.takeWorkerSlot()
}

// releaseUnclaimed closes what a reply would have handed to the kernel.
func (c *Channel) releaseUnclaimed(b *buffers, opcode uint32) {
	release, handleAt := uint32(opRelease), outHeaderBytes
	switch opcode {
	case opOpen:
	case opOpenDir:
		release = opReleaseDir
	case opCreate, opTmpfile:
		handleAt += entryOutBytes
	default:
		return
	}
	if binary.NativeEndian.Uint32(b.out[0][errorAt:]) != 0 {
		return
	}
	request := make([]byte, inHeaderBytes+releaseInBytes)
	copy(request, b.request[:inHeaderBytes])
	binary.NativeEndian.PutUint32(request, uint32(len(request)))
	binary.NativeEndian.PutUint32(request[opcodeAt:], release)
	copy(request[inHeaderBytes:], b.out[0][handleAt:][:8])
	b.in[0] = request
	c.handle(b)
}
