package channel

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// pollTime covers a client's wake-up and its way to the next request.
	pollTime = 100 * time.Microsecond
	maxPause = 64

	// A request that has taken stallTime is not left to keep the others waiting.
	stallTime    = time.Millisecond
	maxWatchTime = 8 * stallTime
)

// pollBackoff makes a worker poll less often after polls that found nothing. Polling only does harm if the
// client is slow or needs this core.
type pollBackoff struct{ pause, left int }

func (p *pollBackoff) polls() bool {
	p.left = max(p.left-1, 0)
	return p.left == 0 && runtime.GOMAXPROCS(0) > 1
}

func (p *pollBackoff) succeeded() { p.pause /= 2 }

func (p *pollBackoff) failed() {
	p.left = p.pause
	p.pause = min(2*p.pause+1, maxPause)
}

// backlog counts the requests in a row that another worker could have begun sooner.
//
// That a request was already there doesn't show this: a client that is woken on
// the worker's own core sends its next one before the worker runs again.
type backlog struct {
	length int
	thread uint32 // zero if the kernel asked, or a process of another namespace
}

func (b *backlog) note(opcode, thread uint32, waited bool) {
	switch opcode {
	case opRelease, opReleaseDir, opForget, opBatchForget: // nobody waits for these
		return
	}
	// Reading ahead gives one thread several requests at once.
	b.length++
	if waited || thread == b.thread && thread != 0 && opcode != opRead {
		b.length = 0
	}
	b.thread = thread
}

// watch calls onStall when no request has been taken for stallTime. Each check wakes a thread, so it checks
// less often while it finds nothing wrong.
type watch struct {
	isServed func() bool // reports that no further worker is needed, however long ago the last request came
	onStall  func()

	began    time.Time
	latest   atomic.Int64 // when a request was last taken, since began
	interval atomic.Int64
	armed    atomic.Bool
	timer    *time.Timer
}

func newWatch(isServed func() bool, onStall func()) *watch {
	w := &watch{isServed: isServed, onStall: onStall, began: time.Now()}
	w.interval.Store(int64(stallTime))
	w.timer = time.AfterFunc(time.Hour, w.look)
	return w
}

func (w *watch) taken() {
	w.latest.Store(int64(time.Since(w.began)))
	w.arm()
}

func (w *watch) arm() {
	if !w.armed.Load() && !w.armed.Swap(true) {
		w.timer.Reset(time.Duration(w.interval.Load()))
	}
}

func (w *watch) look() {
	stalled := !w.isServed() && time.Since(w.began)-time.Duration(w.latest.Load()) >= stallTime
	if stalled {
		w.interval.Store(int64(stallTime))
		w.onStall()
	} else {
		w.interval.Store(min(2*w.interval.Load(), int64(maxWatchTime)))
	}
	w.armed.Store(false)
	if !w.isServed() {
		w.arm()
	}
}
