package gate

import (
	"io"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// transfer is a request to another node. It waits in its drive's window, then with the sender, and then at the
// gate. It keeps its number and its share of the window until the gate has replied, even if its caller has left.
//
// The link's mutex guards it. The connections use the caller's data without that mutex, and
// the caller doesn't get the outcome until they have let go.
type transfer struct {
	header header
	lane   lane
	drive  *remoteDrive // nil while the transfer is free
	hedged bool

	call    *call
	request *device.Request // nil once the caller has the outcome
	data    []byte
	users   int // of data

	sent, replied, concluded bool
	outcome                  error
}

func (l *remoteLink) newTransfer(c *call, d *remoteDrive, r *device.Request) *transfer {
	if len(l.free) == 0 {
		t := &transfer{header: header{id: uint32(len(l.transfers))}}
		l.transfers, l.free = append(l.transfers, t), append(l.free, t)
	}
	t := l.free[len(l.free)-1]
	l.free = l.free[:len(l.free)-1]
	*t = transfer{
		header: header{kind: kindRequest, op: gateOp(r.Op), id: t.header.id, drive: d.opening.Drive, offset: r.Offset, span: int64(len(r.Data))},
		lane:   laneOf(r.Op), drive: d, hedged: r.Hedged && r.Op == device.Read, call: c, request: r, data: r.Data,
	}
	if r.Op == device.Discard {
		t.header.span = r.Length
	}
	return t
}

func (t *transfer) cost() int64 { return int64(buffer.Cost(bufferBytes(t.header.op, t.header.span))) }

// conclude settles the transfer's outcome, unless it has one.
func (t *transfer) conclude(outcome error) {
	if t.drive != nil && !t.concluded {
		t.concluded, t.outcome = true, outcome
		t.deliver()
	}
}

// deliver gives the caller the outcome, if there is one and the data isn't in use.
func (t *transfer) deliver() {
	if t.concluded && t.users == 0 && t.request != nil {
		t.call.finish(t.request, &t.drive.counters, t.outcome)
		t.call, t.request, t.data = nil, nil, nil
	}
}

// letGo ends one use of the data.
func (t *transfer) letGo() {
	t.users--
	t.deliver()
	if t.replied && t.users == 0 {
		t.retire()
	}
}

// retire frees an admitted transfer, and lets others take its place in the window.
func (t *transfer) retire() {
	d, l := t.drive, t.lane
	d.windows[l].usedBytes -= t.cost()
	t.free()
	if s := d.admit(l); s != nil {
		s.wake()
	}
}

func (t *transfer) free() {
	l := t.drive.link
	*t = transfer{header: header{id: t.header.id}}
	l.free = append(l.free, t)
}

// window holds back a drive's transfers on one lane while the gate has as many as it has room for.
type window struct {
	usedBytes int64
	backlog   []*transfer
}

func (w *window) dropConcluded() {
	w.backlog = slices.DeleteFunc(w.backlog, func(t *transfer) bool {
		concluded := t.concluded
		if concluded {
			t.free()
		}
		return concluded
	})
}

// admit passes to the sender what the window has room for, and returns the sender if there was anything.
func (d *remoteDrive) admit(l lane) *sender {
	w, s, admitted := &d.windows[l], d.link.senders[l], 0
	for _, t := range w.backlog {
		if w.usedBytes > 0 && w.usedBytes+t.cost() > d.opening.WindowBytes {
			break
		}
		w.usedBytes += t.cost()
		s.queue = append(s.queue, t)
		admitted++
	}
	if admitted == 0 {
		return nil
	}
	w.backlog = dropFirst(w.backlog, admitted)
	return s
}

// dropFirst shortens a queue, and keeps its memory if that leaves it empty.
func dropFirst(queue []*transfer, n int) []*transfer {
	if n == len(queue) {
		return queue[:0]
	}
	return queue[n:]
}

// sender writes the requests of one lane. All that gather during one write share the next.
type sender struct {
	link       *remoteLink
	connection *connection
	woken      chan struct{}
	queue      []*transfer // guarded by link.mu
}

func (s *sender) wake() {
	select {
	case s.woken <- struct{}{}:
	default:
	}
}

func (s *sender) run() error {
	var batch []*transfer
	for {
		if batch = s.next(batch); len(batch) > 0 {
			for _, t := range batch {
				var payload []byte
				if t.header.op.Writes() {
					payload = t.data
				}
				s.connection.write(t.header, payload)
			}
			continue
		}
		if err := s.connection.writer.Flush(); err != nil {
			return err
		}
		select {
		case <-s.woken:
		case <-s.link.failed:
			return s.link.cause
		}
	}
}

// next lets go of the batch that has been written, and takes about a buffer's worth from the queue.
func (s *sender) next(batch []*transfer) []*transfer {
	s.link.mu.Lock()
	defer s.link.mu.Unlock()
	for _, t := range batch {
		t.letGo()
	}
	batch = batch[:0]
	for size := 0; len(s.queue) > 0 && size < connectionBufferBytes && s.link.cause == nil; {
		t := s.queue[0]
		if len(s.queue) == 1 {
			s.queue = s.queue[:0]
		} else {
			s.queue = s.queue[1:]
		}
		if t.concluded {
			t.retire()
			continue
		}
		t.sent, t.users = true, 1
		batch, size = append(batch, t), size+headerBytes
		if t.header.op.Writes() {
			size += len(t.data)
		}
	}
	return batch
}

func (l *remoteLink) receiveReplies(from lane) error {
	c := l.connections[from]
	for {
		h, err := c.readHeader()
		if err != nil {
			return err
		}
		t, into := l.awaited(from, h)
		if t == nil {
			return h.unexpected()
		}
		outcome, err := readReply(c, h, into)
		if err == nil && device.Away(outcome) {
			err = outcome
		}
		if err != nil {
			l.fail(err) // which concludes the transfer
		}
		l.mu.Lock()
		t.conclude(outcome)
		t.replied = true
		t.letGo()
		l.mu.Unlock()
		if err != nil {
			return err
		}
	}
}

// awaited finds the transfer that a reply is for, and takes hold of it. It also returns the place for a read's data,
// unless the caller has left. It returns nil if there should be no such reply.
func (l *remoteLink) awaited(from lane, h header) (t *transfer, into []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h.kind != kindReply || int64(h.id) >= int64(len(l.transfers)) {
		return nil, nil
	}
	t = l.transfers[h.id]
	var length int64
	if t.header.op == device.Read {
		length = t.header.span
	}
	if !t.sent || t.replied || t.lane != from || h.failure == 0 && int64(h.length) != length {
		return nil, nil
	}
	t.users++
	if length == 0 || t.concluded {
		return t, nil
	}
	return t, t.data
}

// readReply reads what follows a reply's header. It returns the request's outcome, and the connection's.
func readReply(c *connection, h header, into []byte) (outcome, err error) {
	switch {
	case h.failure != 0:
		text, err := c.readMessage(h)
		return frame{h, text}.err(), err
	case into == nil:
		_, err = c.reader.Discard(int(h.length))
	default:
		_, err = io.ReadFull(c.reader, into)
	}
	return nil, err
}
