package protocol

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"sync/atomic"
)

// Kind says which message a frame holds.
type Kind uint8

// The kinds. Their values are part of the protocol.
const (
	KindHello   Kind = 1
	KindWelcome Kind = 2
	KindRequest Kind = 3
	KindReply   Kind = 4
	KindCancel  Kind = 5 // ends the tag's wait for a lock or a cloud pool; it has no body
	KindRenew   Kind = 6 // in both directions
	KindNotices Kind = 7
	KindDropped Kind = 8
	KindRelease Kind = 9
	KindAlive   Kind = 10 // from the head, so that a client can tell a slow call from a dead head; it has no body
)

// Tag pairs a reply with its request.
type Tag uint16

// The tags, in ranges by purpose, so that no kind of call can starve another.
const (
	CallTags          = 64 // the first tags, for all that has none of its own
	ResumeTag     Tag = CallTags
	CheckpointTag Tag = ResumeTag + 1
	FirstTryTag   Tag = CheckpointTag + 1 // to take or test a lock without waiting for its holder
	FirstWaitTag  Tag = FirstTryTag + 16  // to wait for a lock
	EndOfTags     Tag = FirstWaitTag + 512
)

// The limits of a frame.
const (
	MaxBodyBytes = 1 << 20
	MaxBulkBytes = 1 << 20

	headerBytes = 11
	// joinedBytes is the most bulk that is copied behind its header, to make one TLS record of them.
	joinedBytes = 15 << 10
)

// Header starts a frame.
type Header struct {
	Kind                 Kind
	Tag                  Tag
	BodyBytes, BulkBytes int
}

// Frame is one message to send. Message may be nil.
type Frame struct {
	Kind    Kind
	Tag     Tag
	Message Message
	Bulk    []byte
}

// corker is a connection that can gather several writes into one.
type corker interface {
	Cork()
	Uncork() error
}

// Conn sends and receives frames. Any goroutine may send, and one may receive.
type Conn struct {
	raw      net.Conn
	in       *bufio.Reader
	received atomic.Uint64
	// Each of these is odd while a frame is on its way.
	sending, receiving atomic.Uint64

	mu  sync.Mutex
	out []byte
}

// NewConn takes a connection over.
func NewConn(raw net.Conn) *Conn {
	c := &Conn{raw: raw}
	c.in = bufio.NewReaderSize(readerFunc(func(p []byte) (int, error) {
		n, err := raw.Read(p)
		c.received.Add(uint64(n))
		return n, err
	}), 16<<10)
	return c
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// Close ends the connection, and with it every send and receive.
func (c *Conn) Close() { _ = c.raw.Close() } // nothing is buffered, so nothing can be lost

// Progress is a connection's counters, which tell a silent or stalled one from one that is slow.
type Progress struct{ Received, Sending, Receiving uint64 }

// Progress returns the counters.
func (c *Conn) Progress() Progress {
	return Progress{c.received.Load(), c.sending.Load(), c.receiving.Load()}
}

// Stalled reports whether one frame has been on its way since an earlier Progress.
func (p Progress) Stalled(since Progress) bool {
	return p.Sending%2 == 1 && p.Sending == since.Sending || p.Receiving%2 == 1 && p.Receiving == since.Receiving
}

// Send writes frames, of which only the last may have bulk bytes. If it fails it closes the connection.
func (c *Conn) Send(frames ...Frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sending.Add(1)
	defer c.sending.Add(1)
	out, bulk := c.out[:0], frames[len(frames)-1].Bulk
	for _, f := range frames {
		out = AppendFrame(out, f)
	}
	if len(bulk) <= joinedBytes {
		out, bulk = append(out, bulk...), nil
	}
	if cap(out) <= 4*joinedBytes {
		c.out = out
	}
	err := c.write(out, bulk)
	if err != nil {
		c.Close()
	}
	return err
}

func (c *Conn) write(head, bulk []byte) error {
	if len(bulk) == 0 {
		_, err := c.raw.Write(head)
		return err
	}
	cork, corks := c.raw.(corker)
	if corks {
		cork.Cork()
	}
	_, err := c.raw.Write(head)
	if err == nil {
		_, err = c.raw.Write(bulk)
	}
	if corks {
		err = cmp.Or(err, cork.Uncork())
	}
	return err
}

// AppendFrame appends a frame's header and body, which its bulk bytes must follow.
func AppendFrame(b []byte, f Frame) []byte {
	b = binary.BigEndian.AppendUint16(append(b, byte(f.Kind)), uint16(f.Tag))
	lengthAt := len(b)
	b = binary.BigEndian.AppendUint32(append(b, 0, 0, 0, 0), uint32(len(f.Bulk)))
	bodyAt := len(b)
	if f.Message != nil {
		b = Encode(b, f.Message)
	}
	binary.BigEndian.PutUint32(b[lengthAt:], uint32(len(b)-bodyAt))
	return b
}

// Next waits for a frame, and returns its header. The caller must then read the body and the bulk bytes, with Read or Receive.
func (c *Conn) Next() (Header, error) {
	raw, err := c.in.Peek(headerBytes)
	if err != nil {
		return Header{}, err
	}
	kind, tag, body, bulk := Kind(raw[0]), Tag(binary.BigEndian.Uint16(raw[1:])), binary.BigEndian.Uint32(raw[3:]), binary.BigEndian.Uint32(raw[7:])
	if body > MaxBodyBytes || bulk > MaxBulkBytes || tag >= EndOfTags || bulk > 0 && kind != KindRequest && kind != KindReply {
		return Header{}, ErrMalformed
	}
	_, err = c.in.Discard(headerBytes)
	return Header{kind, tag, int(body), int(bulk)}, err
}

// Read fills dst with the next bytes of a frame.
func (c *Conn) Read(dst []byte) error {
	c.receiving.Add(1)
	defer c.receiving.Add(1)
	_, err := io.ReadFull(c.in, dst)
	return err
}

// Receive reads and decodes a frame's body, unless it has more than limit bytes.
func (c *Conn) Receive(h Header, limit int, m Message) error {
	if h.BodyBytes > limit {
		return ErrMalformed
	}
	if h.BodyBytes > c.in.Size() {
		body := make([]byte, h.BodyBytes)
		if err := c.Read(body); err != nil {
			return err
		}
		return Decode(body, m)
	}
	body, err := c.in.Peek(h.BodyBytes)
	if err == nil {
		err = Decode(body, m)
	}
	if err == nil {
		_, err = c.in.Discard(h.BodyBytes)
	}
	return err
}
