package gate

import (
	"errors"
	"sync"

	"github.com/basaltstore/basalt/disk/buffer"
)

// maxUnsentMessages bounds the frames without a buffer that may wait for a peer that doesn't read.
const maxUnsentMessages = 4096

// outbox writes frames to a connection for any number of goroutines, none of which waits.
// All that gather during one write share the next.
type outbox struct {
	connection *connection
	broken     func(error)

	mu       sync.Mutex
	queue    []outgoing
	spare    []outgoing
	messages int // in the queue, without a buffer
	writing  bool
}

// outgoing is a frame, and the buffer to release once it is written.
type outgoing struct {
	frame
	buffer *buffer.Buffer
}

func (o *outbox) post(f frame) {
	o.mu.Lock()
	o.messages++
	full := o.messages > maxUnsentMessages
	o.mu.Unlock()
	if full {
		o.broken(errors.New("the peer reads nothing"))
		return
	}
	o.postAll([]outgoing{{frame: f}})
}

func (o *outbox) postAll(frames []outgoing) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue = append(o.queue, frames...)
	if !o.writing {
		o.writing = true
		go o.drain()
	}
}

func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queue) > 0 {
		frames := o.queue
		o.queue, o.messages = o.spare, 0
		o.mu.Unlock()
		for _, f := range frames {
			o.connection.write(f.header, f.payload)
			f.buffer.Release()
		}
		if err := o.connection.writer.Flush(); err != nil {
			o.broken(err)
		}
		clear(frames)
		o.mu.Lock()
		o.spare = frames[:0]
	}
	o.writing = false
}
