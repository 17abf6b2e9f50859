package host

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/uring"
)

// maxRestarts bounds how often a transfer that the kernel didn't carry out is started again.
const maxRestarts = 8

// transfer is a request on its way through the kernel. It holds copies of the
// request's fields, because after a timeout the request is its caller's again.
type transfer struct {
	step      uring.Operation // the next system call, whichever way it is made
	stopwatch device.Stopwatch[*transfer]
	op        device.Op
	call      *call
	drive     *drive
	request   *device.Request // nil once reported; guarded by call.mu
	discard   int64           // the length, if this is a discard
	thenFlush bool
	restarts  uint8
}

func (t *transfer) prepare(r *device.Request) {
	t.step = uring.Operation{FD: int32(t.drive.fd), Offset: r.Offset, Data: r.Data, Handler: t, Async: t.drive.needsWorker()}
	t.op, t.stopwatch.Owner = r.Op, t
	switch r.Op {
	case device.Read:
		t.step.Kind = uring.Read
	case device.Write, device.WriteFlush:
		t.step.Kind, t.thenFlush = uring.Write, r.Op == device.WriteFlush
	case device.WriteDurable:
		t.step.Kind = uring.WriteSync
	case device.Flush:
		t.step.Kind, t.step.Data = uring.Sync, nil
	case device.Discard:
		t.step.Data, t.discard = nil, r.Length
	}
}

// usesRing reports whether the next step goes to io_uring. Discards don't,
// since only recent kernels have them there; nor does a step that it gave back.
func (t *transfer) usesRing() bool {
	return t.drive.queue.ring != nil && t.discard == 0 && t.restarts == 0
}

func (t *transfer) start() {
	switch {
	case t.usesRing():
		t.drive.queue.ring.Submit(&t.step)
	case t.drive.blocking != nil:
		t.drive.blocking <- t // it has room for every admitted transfer
	default:
		go func() { t.Complete(t.syscall()) }()
	}
}

// syscall carries out the step without the ring.
func (t *transfer) syscall() (n int, err error) {
	fd, step := t.drive.fd, &t.step
	switch {
	case t.discard > 0:
		return 0, t.drive.discard(step.Offset, t.discard)
	case step.Kind == uring.Read:
		return unix.Pread(fd, step.Data, step.Offset)
	case step.Kind == uring.Write:
		return unix.Pwrite(fd, step.Data, step.Offset)
	case step.Kind == uring.WriteSync:
		return unix.Pwritev2(fd, [][]byte{step.Data}, step.Offset, unix.RWF_DSYNC)
	}
	return 0, unix.Fdatasync(fd)
}

// Complete takes the outcome of a step, and starts the next or ends the transfer.
func (t *transfer) Complete(n int, err error) {
	switch {
	case notCarriedOut(err) && t.restarts < maxRestarts:
		t.restarts++
	case err != nil:
		t.end(t.drive.explain(err))
		return
	case n == len(t.step.Data) && t.thenFlush:
		// A link in the ring would save this step, but a submission that the
		// kernel takes only in part cuts a link without a word.
		t.step.Kind, t.step.Data, t.thenFlush = uring.Sync, nil, false
	case n == len(t.step.Data):
		t.end(nil)
		return
	case n == 0 || n%t.drive.sectorSize != 0:
		t.end(t.drive.explain(io.ErrUnexpectedEOF))
		return
	default:
		t.step.Offset, t.step.Data = t.step.Offset+int64(n), t.step.Data[n:]
	}
	t.start()
}

// notCarriedOut tells the errors that say nothing about the drive. io_uring
// cancels what a thread submitted when that thread ends.
func notCarriedOut(err error) bool {
	return err != nil && (errors.Is(err, unix.EINTR) || errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ECANCELED))
}

func (t *transfer) end(err error) {
	next := t.drive.leave(t)
	t.report(err)
	if next != nil {
		next.start()
	}
}

// report ends the transfer, and gives the outcome to the caller unless it has had
// one. The call may be reused at once, so t must not be touched afterwards.
func (t *transfer) report(err error) {
	c := t.call
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running--; c.running == 0 && c.ended != nil {
		close(c.ended)
	}
	t.reportLocked(err)
}

func (t *transfer) reportLocked(err error) {
	if t.request == nil {
		return
	}
	t.request.Finish(err)
	if t.drive != nil {
		t.drive.counters.Count(t.request)
	}
	t.request = nil
	if t.call.outstanding.Add(-1) == 0 {
		t.call.done <- struct{}{}
	}
}
