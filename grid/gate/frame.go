package gate

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// Version is that of the protocol. A gate serves only heads of its own version.
const Version = 1

const (
	headerBytes = 32
	// maxMessageBytes bounds what follows a header, unless that is a drive's data.
	maxMessageBytes = 1 << 20
	// connectionBufferBytes is how much is gathered for one system call. Larger data bypasses the buffer.
	connectionBufferBytes = 64 << 10
)

// kind is what a frame is for. The comments say how each uses the header.
type kind uint8

const (
	kindHello          kind = iota + 1 // id is the version; a hello or a welcome follows
	kindPing                           // offset is the head's time, which the answer repeats; a report follows in the answer
	kindEnded                          // the failure is why the session has ended
	kindGoodbye                        // span is 1 if no lease of this head or an older one is left
	kindOpen                           // a path follows; the reply has an opening
	kindCreate                         // span is the size; a path follows
	kindPaths                          // the reply has a list of paths
	kindAllocated                      // the reply has a list of extents
	kindDropPartitions                 // the reply is empty
	kindClose                          // the reply comes when the drive is released
	kindAbandon                        // there is no reply
	kindRequest                        // op, offset and span are the request's; a write's data follows
	kindReply                          // id is that of the call or request; a read's data or a failure's text follows
	kindRecall                         // offset is a loan, and span the oldest that is open; the reply comes when its requests have ended
	kindBorrowed                       // a borrower's kindRequest, with its loan in 8 bytes before any data
)

// header starts every frame. Its layout is the same in all versions.
type header struct {
	kind    kind
	op      device.Op
	failure failure // zero, unless the frame reports one; then offset is its errno
	id      uint32
	drive   uint32
	length  uint32 // of what follows
	offset  int64
	span    int64
}

func (h header) append(p []byte) []byte {
	p = append(p, byte(h.kind), byte(h.op))
	p = binary.BigEndian.AppendUint16(p, uint16(h.failure))
	p = binary.BigEndian.AppendUint32(p, h.id)
	p = binary.BigEndian.AppendUint32(p, h.drive)
	p = binary.BigEndian.AppendUint32(p, h.length)
	p = binary.BigEndian.AppendUint64(p, uint64(h.offset))
	return binary.BigEndian.AppendUint64(p, uint64(h.span))
}

func parseHeader(p []byte) (header, error) {
	h := header{
		kind: kind(p[0]), op: device.Op(p[1]), failure: failure(binary.BigEndian.Uint16(p[2:])),
		id: binary.BigEndian.Uint32(p[4:]), drive: binary.BigEndian.Uint32(p[8:]), length: binary.BigEndian.Uint32(p[12:]),
		offset: int64(binary.BigEndian.Uint64(p[16:])), span: int64(binary.BigEndian.Uint64(p[24:])),
	}
	if h.kind < kindHello || h.kind > kindBorrowed || h.length > device.MaxTransfer {
		return h, h.unexpected()
	}
	return h, nil
}

func (h header) unexpected() error {
	return fmt.Errorf("%w: a frame of kind %d with %d bytes", errMalformed, h.kind, h.length)
}

// lane is one of a session's connections.
type lane uint8

const (
	controlLane lane = iota
	ringLane
	writeLane
	readLane
	lanes
)

func laneOf(op device.Op) lane {
	switch op {
	case device.WriteDurable:
		return ringLane
	case device.Read:
		return readLane
	}
	return writeLane
}

// connection reads and writes frames. One goroutine may read while another writes.
type connection struct {
	conn   net.Conn
	reader *bufio.Reader
	writer *bufio.Writer
	// sent includes the bytes of a write that is under way.
	sent, received atomic.Uint64
	// starved is set while the gate leaves the connection unread for want of memory.
	starved atomic.Bool
	cutOff  atomic.Bool
}

func newConnection(conn net.Conn) *connection {
	c := &connection{conn: conn}
	c.reader, c.writer = bufio.NewReaderSize(c, connectionBufferBytes), bufio.NewWriterSize(c, connectionBufferBytes)
	return c
}

func (c *connection) Read(p []byte) (int, error) {
	n, err := c.conn.Read(p)
	c.received.Add(uint64(n))
	return n, err
}

func (c *connection) Write(p []byte) (int, error) {
	c.sent.Add(uint64(len(p)))
	return c.conn.Write(p)
}

// cut ends all reading and writing. It doesn't wait, though closing a TLS connection may.
func (c *connection) cut() {
	if !c.cutOff.Swap(true) {
		_ = c.conn.SetDeadline(time.Unix(1, 0)) // closing does the same, a little later
		go c.conn.Close()
	}
}

func (c *connection) readHeader() (header, error) {
	p, err := c.reader.Peek(headerBytes)
	if err != nil {
		return header{}, err
	}
	h, err := parseHeader(p)
	_, _ = c.reader.Discard(headerBytes) // they are in the buffer
	return h, err
}

// readMessage reads what follows a header, if that isn't a drive's data.
func (c *connection) readMessage(h header) ([]byte, error) {
	if h.length > maxMessageBytes {
		return nil, h.unexpected()
	}
	message := make([]byte, h.length)
	_, err := io.ReadFull(c.reader, message)
	return message, err
}

func (c *connection) readFrame() (frame, error) {
	h, err := c.readHeader()
	if err != nil {
		return frame{}, err
	}
	message, err := c.readMessage(h)
	return frame{header: h, payload: message}, err
}

// write buffers a frame. The next flush reports a failure.
func (c *connection) write(h header, payload []byte) {
	if c.writer.Available() < headerBytes {
		_ = c.writer.Flush()
	}
	h.length = uint32(len(payload))
	_, _ = c.writer.Write(h.append(c.writer.AvailableBuffer()))
	_, _ = c.writer.Write(payload)
}

func (c *connection) send(f frame) error {
	c.write(f.header, f.payload)
	return c.writer.Flush()
}

// frame is a header with what follows it.
type frame struct {
	header
	payload []byte
}

// answer returns a frame with the failure, or else with the message as JSON.
func answer[T any](h header, message T, err error) frame {
	var payload []byte
	if err == nil {
		payload, err = json.Marshal(message)
	}
	if err != nil {
		return failureFrame(h, err)
	}
	return frame{h, payload}
}

// decode undoes answer.
func decode[T any](f frame) (message T, err error) {
	if f.failure != 0 {
		return message, f.err()
	}
	if err := json.Unmarshal(f.payload, &message); err != nil {
		return message, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return message, nil
}
