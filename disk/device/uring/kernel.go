package uring

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The kernel's interface, from linux/io_uring.h.
const (
	opcodeFsync = 3
	opcodeRead  = 22
	opcodeWrite = 23

	fsyncDataOnly = 1 << 0

	submissionAsync = 1 << 4

	setupCompletionSize = 1 << 3

	featureSingleMapping = 1 << 0
	featureNoDrop        = 1 << 1
	featureWaitArgument  = 1 << 8
	featureNativeWorkers = 1 << 9

	enterGetEvents    = 1 << 0
	enterWaitArgument = 1 << 3

	registerEventFD    = 4
	registerMaxWorkers = 19

	flagOverflowed    = 1 << 1 // among the submission queue's flags
	flagEventFDSilent = 1 << 0 // among the completion queue's

	offsetRings   = 0
	offsetEntries = 0x10000000
)

type parameters struct {
	submissionEntries, completionEntries, flags uint32
	_, _                                        uint32
	features                                    uint32
	_                                           [4]uint32
	submission                                  struct {
		head, tail, mask, entries, flags, dropped, array uint32
		_                                                [3]uint32
	}
	completion struct {
		head, tail, mask, entries, overflow, array, flags uint32
		_                                                 [3]uint32
	}
}

type submission struct {
	opcode, flags uint8
	priority      uint16
	fd            int32
	offset        uint64
	address       uint64
	length        uint32
	opcodeFlags   uint32
	userData      uint64
	_             [3]uint64
}

type completion struct {
	userData uint64
	result   int32
	flags    uint32
}

type waitArgument struct {
	_, _    uint64
	timeout uint64 // the address of a timespec
}

// kernelRing is the memory shared with the kernel. Each end of each queue has
// one writer at a time, which Ring sees to.
type kernelRing struct {
	fd             int
	rings, entries []byte

	submissions                                     []submission
	submissionHead, submissionTail, submissionFlags *atomic.Uint32
	completions                                     []completion
	completionHead, completionTail, completionFlags *atomic.Uint32

	// These are fields because the kernel takes their addresses as integers,
	// which would go stale on a stack that moves.
	waitLimit    unix.Timespec
	waitArgument waitArgument
}

func newKernelRing(submissions, completions uint32) (*kernelRing, error) {
	p := parameters{completionEntries: completions, flags: setupCompletionSize}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(submissions), uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil, fmt.Errorf("io_uring_setup: %w", errno)
	}
	k := &kernelRing{fd: int(fd)}
	if err := k.mapQueues(&p); err != nil {
		return nil, errors.Join(err, k.close())
	}
	return k, nil
}

func (k *kernelRing) mapQueues(p *parameters) (err error) {
	const needed = featureSingleMapping | featureNoDrop | featureWaitArgument | featureNativeWorkers
	if p.features&needed != needed {
		return errors.New("io_uring needs Linux 5.15 or later")
	}
	const protection, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	size := max(p.submission.array+4*p.submissionEntries, p.completion.array+uint32(unsafe.Sizeof(completion{}))*p.completionEntries)
	if k.rings, err = unix.Mmap(k.fd, offsetRings, int(size), protection, flags); err != nil {
		return fmt.Errorf("map the io_uring queues: %w", err)
	}
	size = uint32(unsafe.Sizeof(submission{})) * p.submissionEntries
	if k.entries, err = unix.Mmap(k.fd, offsetEntries, int(size), protection, flags); err != nil {
		return fmt.Errorf("map the io_uring entries: %w", err)
	}

	word := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&k.rings[offset])) }
	k.submissionHead, k.submissionTail, k.submissionFlags = word(p.submission.head), word(p.submission.tail), word(p.submission.flags)
	k.completionHead, k.completionTail, k.completionFlags = word(p.completion.head), word(p.completion.tail), word(p.completion.flags)
	k.submissions = unsafe.Slice((*submission)(unsafe.Pointer(&k.entries[0])), p.submissionEntries)
	k.completions = unsafe.Slice((*completion)(unsafe.Pointer(&k.rings[p.completion.array])), p.completionEntries)
	for i := range p.submissionEntries {
		word(p.submission.array + 4*i).Store(i)
	}
	return nil
}

func (k *kernelRing) register(opcode uintptr, argument unsafe.Pointer, count uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(k.fd), opcode, uintptr(argument), count, 0, 0); errno != 0 {
		return fmt.Errorf("io_uring_register %d: %w", opcode, errno)
	}
	return nil
}

// signalOn has the kernel signal an eventfd whenever it adds completions.
func (k *kernelRing) signalOn(eventFD int32) error {
	return k.register(registerEventFD, unsafe.Pointer(&eventFD), 1)
}

// silence turns the eventfd's signals off or on.
func (k *kernelRing) silence(silent bool) {
	if silent {
		k.completionFlags.Or(flagEventFDSilent)
	} else {
		k.completionFlags.And(^uint32(flagEventFDSilent))
	}
}

// allowWorkers sets how many kernel threads may run requests that block, such as flushes.
func (k *kernelRing) allowWorkers(n uint32) error {
	limits := [2]uint32{n, 0}
	return k.register(registerMaxWorkers, unsafe.Pointer(&limits), 2)
}

// queued counts the submissions that the kernel has yet to take.
func (k *kernelRing) queued() uint32 { return k.submissionTail.Load() - k.submissionHead.Load() }

func (k *kernelRing) hasRoom() bool { return int(k.queued()) < len(k.submissions) }

func (k *kernelRing) push(op *Operation, userData uint64) {
	s := submission{fd: op.FD, userData: userData}
	switch op.Kind {
	case Sync:
		s.opcode, s.opcodeFlags = opcodeFsync, fsyncDataOnly
	case Read:
		s.opcode = opcodeRead
	case Write:
		s.opcode = opcodeWrite
	case WriteSync:
		s.opcode, s.opcodeFlags = opcodeWrite, unix.RWF_DSYNC
	}
	if op.Async {
		s.flags = submissionAsync
	}
	if op.Kind != Sync {
		s.offset, s.length = uint64(op.Offset), uint32(len(op.Data))
		s.address = uint64(uintptr(unsafe.Pointer(unsafe.SliceData(op.Data))))
	}
	tail := k.submissionTail.Load()
	k.submissions[tail&uint32(len(k.submissions)-1)] = s
	k.submissionTail.Store(tail + 1)
}

// withdraw takes back the newest submission that the kernel hasn't taken. No
// call of submit may be under way.
func (k *kernelRing) withdraw() (userData uint64) {
	tail := k.submissionTail.Add(^uint32(0))
	return k.submissions[tail&uint32(len(k.submissions)-1)].userData
}

func (k *kernelRing) hasCompletions() bool {
	return k.completionHead.Load() != k.completionTail.Load() || k.submissionFlags.Load()&flagOverflowed != 0
}

func (k *kernelRing) pop() (c completion, ok bool) {
	head := k.completionHead.Load()
	if head == k.completionTail.Load() && k.submissionFlags.Load()&flagOverflowed != 0 {
		_ = k.enter(0, 0, enterGetEvents, nil) // moves the overflow into the queue; if it fails, the flag stays up
	}
	if head == k.completionTail.Load() {
		return c, false
	}
	c = k.completions[head&uint32(len(k.completions)-1)]
	k.completionHead.Store(head + 1)
	return c, true
}

func (k *kernelRing) submit(count uint32) error { return k.enter(count, 0, 0, nil) }

// wait sleeps until there are count completions, a signal comes or limit has
// passed. One goroutine at a time may call it.
func (k *kernelRing) wait(count uint32, limit time.Duration) {
	k.waitLimit = unix.NsecToTimespec(int64(limit))
	k.waitArgument.timeout = uint64(uintptr(unsafe.Pointer(&k.waitLimit)))
	_ = k.enter(0, count, enterGetEvents|enterWaitArgument, &k.waitArgument) // the queue itself tells the outcome
}

func (k *kernelRing) enter(submit, waitFor uint32, flags uintptr, argument *waitArgument) error {
	var size uintptr
	if argument != nil {
		size = unsafe.Sizeof(*argument)
	}
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(k.fd), uintptr(submit), uintptr(waitFor), flags, uintptr(unsafe.Pointer(argument)), size)
	if errno != 0 {
		return errno
	}
	return nil
}

func (k *kernelRing) close() error {
	var errs []error
	for _, mapping := range [][]byte{k.rings, k.entries} {
		if mapping != nil {
			errs = append(errs, unix.Munmap(mapping))
		}
	}
	return errors.Join(append(errs, unix.Close(k.fd))...)
}
