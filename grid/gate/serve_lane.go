package gate

import (
	"io"
	"sync"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// maxBatch bounds the requests that go to a drive in one call, since all are answered with the last.
const maxBatch = 32

// laneServer is the gate's end of a connection that carries requests. It gathers those that
// have arrived together into batches, and starts them before it waits for anything.
type laneServer struct {
	session    *session
	lane       lane
	connection *connection
	out        *outbox
	gathered   []*batch
	idle       sync.Pool
}

// batch holds requests of one operation for one drive, so that a hung drive delays no other.
type batch struct {
	server   *laneServer
	driveID  uint32
	requests []device.Request
	replies  []outgoing
}

func (ls *laneServer) serve() error {
	defer ls.dispatch()
	for {
		if ls.connection.reader.Buffered() < headerBytes {
			ls.dispatch()
		}
		h, err := ls.connection.readHeader()
		if err != nil {
			return err
		}
		if !ls.accepts(h) {
			return h.unexpected()
		}
		if err := ls.receive(h); err != nil {
			return err
		}
	}
}

// accepts checks what must be right to find the next frame. The drive's queue checks the rest.
func (ls *laneServer) accepts(h header) bool {
	if h.kind != kindRequest || laneOf(h.op) != ls.lane || h.span <= 0 {
		return false
	}
	switch h.op {
	case device.Write, device.WriteDurable:
		return int64(h.length) == h.span
	case device.Read:
		return h.length == 0 && h.span <= device.MaxTransfer
	}
	return h.op == device.Discard && h.length == 0
}

// bufferBytes is the memory that a request takes at the gate. A discard takes a block, which bounds their number.
func bufferBytes(op device.Op, span int64) int {
	if op == device.Discard {
		return device.BlockSize
	}
	return int(span)
}

func (ls *laneServer) receive(h header) error {
	held, err := ls.buffer(bufferBytes(h.op, h.span))
	if err != nil {
		return err
	}
	request := device.Request{Op: h.op, Offset: h.offset, Data: held.Bytes()}
	if h.op == device.Discard {
		request.Data, request.Length = nil, h.span
	}
	if h.length > 0 {
		if ls.connection.reader.Buffered() < int(h.length) {
			ls.dispatch()
		}
		if _, err := io.ReadFull(ls.connection.reader, request.Data); err != nil {
			held.Release()
			return err
		}
	}
	b := ls.batchFor(h)
	b.requests = append(b.requests, request)
	b.replies = append(b.replies, outgoing{frame{header: header{kind: kindReply, id: h.id}}, held})
	return nil
}

func (ls *laneServer) buffer(n int) (*buffer.Buffer, error) {
	pool := ls.session.gate.buffers[ls.lane]
	if held := pool.TryGet(n); held != nil {
		return held, nil
	}
	ls.dispatch()
	ls.connection.starved.Store(true)
	defer ls.connection.starved.Store(false)
	return pool.Get(ls.session.ctx, n)
}

func (ls *laneServer) batchFor(h header) *batch {
	for _, b := range ls.gathered {
		if b.driveID == h.drive && b.requests[0].Op == h.op && len(b.requests) < maxBatch {
			return b
		}
	}
	b, _ := ls.idle.Get().(*batch)
	if b == nil {
		b = &batch{server: ls}
	}
	b.driveID = h.drive
	ls.gathered = append(ls.gathered, b)
	return b
}

func (ls *laneServer) dispatch() {
	for _, b := range ls.gathered {
		go b.run()
	}
	ls.gathered = ls.gathered[:0]
}

func (b *batch) run() {
	s := b.server.session
	d, err := s.drive(b.driveID)
	for i := range b.requests {
		if b.requests[i].Err = err; err == nil {
			b.requests[i].Device = d.device
		}
	}
	if err == nil {
		s.run(d, b.requests)
	}
	for i := range b.requests {
		switch r, reply := &b.requests[i], &b.replies[i]; {
		case r.Err != nil:
			device.Quarantine(r.Err, reply.buffer)
			reply.frame = failureFrame(reply.header, r.Err)
		case r.Op == device.Read:
			reply.payload = r.Data
		}
	}
	b.server.out.postAll(b.replies)
	clear(b.requests)
	clear(b.replies)
	b.requests, b.replies = b.requests[:0], b.replies[:0]
	b.server.idle.Put(b)
}
