package gate

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/basaltstore/basalt/disk/device"
)

// call is one Do or Start. Calls are reused, so that a request allocates nothing.
type call struct {
	queue       *Queue
	requests    []device.Request
	outstanding atomic.Int32 // the unfinished requests, and one more until all have been started
	done        chan struct{}
	senders     []*sender     // that have been given requests
	batches     []*localBatch // of which the first few are in use
	used        int
}

// Do runs the requests concurrently and waits for them all.
func (q *Queue) Do(requests []device.Request) error { return q.start(requests, true).Wait() }

// Start sends the requests on their way.
func (q *Queue) Start(requests []device.Request) device.Pending { return q.start(requests, false) }

func (q *Queue) start(requests []device.Request, mayWait bool) *call {
	c, _ := q.idleCalls.Get().(*call)
	if c == nil {
		c = &call{queue: q, done: make(chan struct{}, 1)}
	}
	c.requests = requests
	c.outstanding.Store(int32(len(requests)) + 1)
	for i := range requests {
		c.route(&requests[i])
	}
	for _, s := range c.senders {
		s.wake()
	}
	for i, b := range c.batches[:c.used] {
		if mayWait && i == c.used-1 {
			b.run()
		} else {
			go b.run()
		}
	}
	c.countDown()
	return c
}

func (c *call) route(r *device.Request) {
	switch d := r.Device.(type) {
	case *remoteDrive:
		if d.link.queue == c.queue {
			if s := d.submit(c, r); s != nil && !slices.Contains(c.senders, s) {
				c.senders = append(c.senders, s)
			}
			return
		}
	case *localDrive:
		if d.link.queue == c.queue {
			d.submit(c, r)
			return
		}
	}
	r.Finish(fmt.Errorf("%w: not a drive of this queue", device.ErrInvalid))
	c.countDown()
}

// finish gives a request its outcome. Neither it nor the call may be touched afterwards.
func (c *call) finish(r *device.Request, counters *device.Counters, err error) {
	r.Finish(err)
	counters.Count(r)
	c.countDown()
}

func (c *call) countDown() {
	if c.outstanding.Add(-1) == 0 {
		c.done <- struct{}{}
	}
}

func (c *call) Wait() error {
	<-c.done
	err := device.FirstError(c.requests)
	clear(c.senders)
	c.requests, c.senders, c.used = nil, c.senders[:0], 0
	c.queue.idleCalls.Put(c)
	return err
}

// gateOp is the operation that a gate is asked for. It flushes after every Write.
func gateOp(op device.Op) device.Op {
	if op == device.WriteFlush {
		return device.Write
	}
	return op
}
