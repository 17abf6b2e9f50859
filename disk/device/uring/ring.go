// Package uring runs reads, writes and syncs on one io_uring that all
// goroutines share.
//
// No thread is set aside for the ring, because each hand-over to one would cost
// a wake-up. A caller submits on its own thread, along with whatever others
// queue meanwhile. Completions are collected by whoever comes first:
//
//   - any caller, just after it submits, at no cost in system calls;
//   - a reader that has the ring to itself, which sleeps in the kernel as it
//     would in pread and is woken by the drive directly;
//   - otherwise a goroutine that waits in Go's network poller, where it holds
//     neither a thread nor a processor.
//
// The price is that the kernel posts a completion on the thread that submitted
// it. If Go has since put that thread into a sleep that nothing interrupts, such
// as an fsync, the completion waits as long. So a system call that can depend on
// the pool's I/O, or on a drive that may hang, needs a locked thread that never submits.
// For all other sleeps, [Thread.HeldUp] tells that the drive isn't to blame.
package uring

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	submissionEntries = 512
	completionEntries = 4096

	// The kernel's default of four workers to a core would let one hung drive
	// take them all. Callers bound the requests to each drive instead.
	maxWorkers = 4096

	// linger is how long a lone caller sleeps in the kernel before it leaves
	// the wait to the poller. It covers a read from flash.
	linger = time.Millisecond
)

// Kind is what an Operation does.
type Kind uint8

// The kinds of operation.
const (
	Read      Kind = iota
	Write          // pwrite
	WriteSync      // pwritev2 with RWF_DSYNC
	Sync           // fdatasync
)

// Operation is one system call's worth of work. It and its Data belong to the
// ring until its Handler is called.
type Operation struct {
	Kind Kind
	// Async has a worker of the kernel's carry it out. Otherwise the submitting
	// thread starts it, and if that blocks, so does the whole ring.
	Async   bool
	FD      int32
	Offset  int64
	Data    []byte
	Handler Handler

	thread atomic.Int32 // that submitted it, while it is in the kernel
}

// Handler receives the outcome of an Operation.
type Handler interface {
	// Complete gets the number of bytes moved, which may be short. It runs on
	// any goroutine that uses the ring and must not block. It may call Submit.
	Complete(n int, err error)
}

// Ring is an io_uring. It is safe for concurrent use.
type Ring struct {
	kernel  *kernelRing
	signal  *os.File
	stopped chan struct{}

	mu         sync.Mutex
	slots      []*Operation // by user data; keeps each operation's memory alive
	freeSlots  []uint64
	backlog    []*Operation // found the submission queue full
	submitting bool

	inFlight   atomic.Int32
	collecting atomic.Bool // held by the one goroutine that may take completions
	lingering  atomic.Bool
	mayLinger  bool // a thread in the kernel keeps its processor for a while, so others need a second
}

// New sets up a ring. It fails where the kernel is too old or forbids io_uring.
func New() (*Ring, error) { return newRing(submissionEntries, completionEntries) }

func newRing(submissions, completions uint32) (*Ring, error) {
	kernel, err := newKernelRing(submissions, completions)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("eventfd: %w", err), kernel.close())
	}
	r := &Ring{kernel: kernel, signal: os.NewFile(uintptr(fd), "io_uring completions"), stopped: make(chan struct{})}
	r.mayLinger = runtime.GOMAXPROCS(0) > 1
	poller, err := r.signal.SyscallConn()
	if err = errors.Join(err, kernel.signalOn(int32(fd)), kernel.allowWorkers(maxWorkers)); err != nil {
		return nil, errors.Join(err, r.signal.Close(), kernel.close())
	}
	go r.poll(poller)
	return r, nil
}

// Close frees the ring. No operation may be under way.
func (r *Ring) Close() error {
	err := r.signal.Close()
	<-r.stopped
	return errors.Join(err, r.kernel.close())
}

// Submit starts the operations, in no particular order.
func (r *Ring) Submit(ops ...*Operation) {
	busy := r.inFlight.Add(int32(len(ops))) > int32(len(ops))
	r.mu.Lock()
	r.backlog = append(r.backlog, ops...)
	if r.submitting {
		r.mu.Unlock()
		return
	}
	r.submitting = true
	if busy {
		// A submission costs more than a request does, so goroutines that are ready to run get to add theirs first.
		r.mu.Unlock()
		runtime.Gosched()
		r.mu.Lock()
	}
	for r.fill(); r.kernel.queued() > 0; r.fill() {
		r.mu.Unlock()
		r.enter()
		r.mu.Lock()
	}
	r.submitting = false
	r.mu.Unlock()
	r.collect()
}

// fill moves operations from the backlog to the submission queue.
func (r *Ring) fill() {
	if len(r.backlog) == 0 {
		return
	}
	taken, thread := 0, int32(unix.Gettid())
	for ; taken < len(r.backlog) && r.kernel.hasRoom(); taken++ {
		if len(r.freeSlots) == 0 {
			r.freeSlots = append(r.freeSlots, uint64(len(r.slots)))
			r.slots = append(r.slots, nil)
		}
		last := len(r.freeSlots) - 1
		slot := r.freeSlots[last]
		r.freeSlots = r.freeSlots[:last]
		r.slots[slot] = r.backlog[taken]
		r.backlog[taken].thread.Store(thread)
		r.kernel.push(r.backlog[taken], slot)
	}
	left := copy(r.backlog, r.backlog[taken:])
	clear(r.backlog[left:])
	r.backlog = r.backlog[:left]
}

// enter offers the queued submissions to the kernel. Only the submitting goroutine calls it.
func (r *Ring) enter() {
	err := r.kernel.submit(r.kernel.queued())
	switch {
	case err == nil || errors.Is(err, unix.EINTR):
	case errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.ENOMEM):
		r.collect() // the kernel is short of memory, or of room for completions
		time.Sleep(time.Millisecond)
	default:
		for r.kernel.queued() > 0 {
			r.take(r.kernel.withdraw()).Handler.Complete(0, fmt.Errorf("io_uring_enter: %w", err))
		}
	}
}

func (r *Ring) take(slot uint64) *Operation {
	r.mu.Lock()
	op := r.slots[slot]
	r.slots[slot] = nil
	r.freeSlots = append(r.freeSlots, slot)
	r.mu.Unlock()
	op.thread.Store(0)
	r.inFlight.Add(-1)
	return op
}

// collect hands out the completions that have arrived. If another goroutine is
// doing so, that one looks again after it lets go, so none is missed.
func (r *Ring) collect() {
	for r.kernel.hasCompletions() && r.collecting.CompareAndSwap(false, true) {
		r.drain()
		r.collecting.Store(false)
	}
}

func (r *Ring) drain() {
	for c, ok := r.kernel.pop(); ok; c, ok = r.kernel.pop() {
		if op := r.take(c.userData); c.result < 0 {
			op.Handler.Complete(0, syscall.Errno(-c.result))
		} else {
			op.Handler.Complete(int(c.result), nil)
		}
	}
}

// Linger speeds up a caller that is about to wait for its own operations, whose
// number is in outstanding. If they are all that the ring has, it waits a short
// while for them in the kernel.
func (r *Ring) Linger(outstanding *atomic.Int32) {
	if !r.mayLinger || r.inFlight.Load() != outstanding.Load() || !r.lingering.CompareAndSwap(false, true) {
		return
	}
	r.kernel.silence(true)
	for start := time.Now(); ; {
		count, left := outstanding.Load(), linger-time.Since(start)
		if count == 0 || left <= 0 || r.inFlight.Load() != count || !r.collecting.CompareAndSwap(false, true) {
			break
		}
		// Holding the right to collect keeps others from taking the completions
		// that this sleep counts on. Theirs count too, so they end it no later.
		if r.inFlight.Load() >= count {
			r.kernel.wait(uint32(count), left)
		}
		r.drain()
		r.collecting.Store(false)
	}
	r.kernel.silence(false)
	r.lingering.Store(false)
	r.collect()
}

// poll collects what no caller does. The poller is edge-triggered and each
// signal is an edge, so the eventfd is never read.
func (r *Ring) poll(poller syscall.RawConn) {
	defer close(r.stopped)
	_ = poller.Read(func(uintptr) bool { // ends when Close closes the eventfd
		r.collect()
		return false
	})
}
