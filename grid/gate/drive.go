package gate

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// longestPoll is the most time between two looks at a closed drive that still has requests.
const longestPoll = 50 * time.Millisecond

// drive is one opening of one of the gate's own drives.
type drive struct {
	gate   *Gate
	path   string
	opener *session
	users  int // guarded by gate.mu; more than one only without a fence
	// borrowed counts the requests of borrowers that are under way, and lent those that have ended.
	borrowed atomic.Int32
	lent     device.Counters

	held    chan struct{} // closed when device is set, or known to stay nil
	device  device.Device
	opened  chan struct{} // closed when openErr is set
	openErr error
	// overdue is closed when the closed drive is given up as hung, and released when it can be opened again.
	overdue, released chan struct{}

	mu             sync.Mutex
	flushEnded     sync.Cond
	started, ended uint64 // flushes, which run one at a time
	failures       uint64
	lastFailure    error
	flushRequest   [1]device.Request
}

func newDrive(s *session, path string) *drive {
	d := &drive{
		gate: s.gate, path: path, opener: s, users: 1,
		held: make(chan struct{}), opened: make(chan struct{}), overdue: make(chan struct{}), released: make(chan struct{}),
	}
	d.flushEnded.L = &d.mu
	go d.open()
	return d
}

// open flushes the drive, since an earlier head or process may have left writes in its cache.
func (d *drive) open() {
	defer close(d.opened)
	dev, err := d.gate.options.Queue.Open(d.path)
	if err == nil {
		d.device = dev
	}
	close(d.held)
	if err == nil {
		err = d.gate.options.Queue.Do([]device.Request{{Device: dev, Op: device.Flush}})
		dev.TakeTiming() // the head judges the drive by its own requests
	}
	d.openErr = err
}

// leaveLocked closes the drive after its last user, without waiting. The caller holds gate.mu.
func (d *drive) leaveLocked() {
	if d.users--; d.users == 0 {
		go d.close()
	}
}

func (d *drive) close() {
	<-d.held
	if d.device != nil {
		_ = d.device.Close() // every write that was answered is durable
		d.awaitRequests()
	}
	d.gate.mu.Lock()
	defer d.gate.mu.Unlock()
	delete(d.gate.drives, d.path)
	close(d.released)
}

// awaitRequests returns when no request of the closed drive can land any more, or nobody is left to care.
func (d *drive) awaitRequests() {
	deadline := time.Now().Add(d.gate.options.Timeouts.Release)
	for pause := 100 * time.Microsecond; d.device.Claimed(); pause = min(2*pause, longestPoll) {
		if !isClosed(d.overdue) && time.Now().After(deadline) {
			d.device.Abandon()
			close(d.overdue)
		}
		if isClosed(d.overdue) && isClosed(d.gate.closed) {
			return
		}
		time.Sleep(pause)
	}
}

// run carries out requests of one operation, and makes the writes durable. Their errors don't name the drive.
func (d *drive) run(requests []device.Request) {
	needsFlush := requests[0].Op == device.Write && !d.gate.options.Defects.NoFlush
	var failures uint64
	if needsFlush {
		d.mu.Lock()
		failures = d.failures
		d.mu.Unlock()
	}
	_ = d.gate.options.Queue.Do(requests) // each has its own outcome
	succeeded := false
	for i := range requests {
		requests[i].Err = withoutPlace(requests[i].Err)
		succeeded = succeeded || requests[i].Err == nil
	}
	if !needsFlush || !succeeded {
		return
	}
	if err := d.flush(failures); err != nil {
		for i := range requests {
			if requests[i].Err == nil {
				requests[i].Err = err
			}
		}
	}
}

// withoutPlace undoes [device.Request.Finish], as the head names the drive in its own way.
func withoutPlace(err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		return cause
	}
	return err
}

// flush waits for a flush that starts after the call. A flush that fails may drop any write in
// the cache, so it is an error if more have failed than had before the caller's writes began.
func (d *drive) flush(failuresBefore uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for wanted := d.started + 1; d.ended < wanted; {
		if d.started > d.ended {
			d.flushEnded.Wait()
			continue
		}
		d.started++
		d.mu.Unlock()
		d.flushRequest[0] = device.Request{Device: d.device, Op: device.Flush}
		err := d.gate.options.Queue.Do(d.flushRequest[:])
		d.mu.Lock()
		d.ended++
		if err != nil {
			d.failures, d.lastFailure = d.failures+1, withoutPlace(err)
		}
		d.flushEnded.Broadcast()
	}
	if d.failures != failuresBefore {
		return d.lastFailure
	}
	return nil
}
