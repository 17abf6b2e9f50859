package forward

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

// kind is a frame's first byte. The package's comment says in which order they come.
type kind byte

const (
	kindHello kind = iota + 1
	kindPing
	kindPong
	kindDeclined
	kindRequest
	kindContinue
	kindWantBody
	kindData
	kindLastData
	kindBodyFailed
	kindAnswer
	kindFlush
	kindAskRoom
	kindRoom
	kindEnd
	kindAbort
	kindNotHead
	kindCrowded
	kindTransfer
)

const (
	frameHeaderBytes = 5
	// maxNoteBytes bounds a hello and the text of an error, and maxHeadBytes a request's or an answer's head.
	maxNoteBytes = 1 << 10
	maxHeadBytes = 512 << 10
	// maxDataBytes bounds a frame of a body, which is never held whole.
	maxDataBytes = 1 << 20

	// bufferBytes is the size of each of a connection's two buffers.
	bufferBytes = 8 << 10
	// wireBytes is what a connection holds: those, and what TLS keeps once it has read a large record.
	wireBytes = 2*bufferBytes + 52<<10
)

var (
	errProtocol = errors.New("the peer broke the protocol for passing on requests")
	errNotHead  = &declinedError{"this node is not the head"}
)

func unexpected(k kind) error {
	return fmt.Errorf("%w: a frame of kind %d is out of place", errProtocol, k)
}

// wire reads and writes the frames of a connection. Frames are gathered until send.
type wire struct {
	conn net.Conn
	in   *bufio.Reader
	out  []byte

	crowded bool // the head has said so before a pong
}

func newWire(conn net.Conn) *wire {
	return &wire{conn: conn, in: bufio.NewReaderSize(conn, bufferBytes)}
}

func (w *wire) close() { _ = w.conn.Close() } // nothing rests on it: every message says where it ends

// limit gives reads and writes a deadline, or takes it away if that is zero.
func (w *wire) limit(deadline time.Time) { _ = w.conn.SetDeadline(deadline) } // on a closed connection they fail as well

func appendFrameHeader(b []byte, k kind, length int) []byte {
	return binary.BigEndian.AppendUint32(append(b, byte(k)), uint32(length))
}

// put adds a frame without a payload.
func (w *wire) put(k kind) { w.out = appendFrameHeader(w.out, k, 0) }

// putEncoded adds a frame whose payload encode appends.
func (w *wire) putEncoded(k kind, encode func([]byte) []byte) {
	w.put(k)
	start := len(w.out)
	w.out = encode(w.out)
	binary.BigEndian.PutUint32(w.out[start-4:], uint32(len(w.out)-start))
}

// putBytes adds a piece of a body or of a transfer. What doesn't fit in the buffer is sent from where it lies.
func (w *wire) putBytes(k kind, p []byte) error {
	w.out = appendFrameHeader(w.out, k, len(p))
	if len(w.out)+len(p) <= bufferBytes-2*frameHeaderBytes {
		w.out = append(w.out, p...)
		return nil
	}
	if err := w.send(); err != nil {
		return err
	}
	_, err := w.conn.Write(p)
	return err
}

// send writes the gathered frames. After an error the last of them hasn't been sent whole.
func (w *wire) send() error {
	_, err := w.conn.Write(w.out)
	if w.out = w.out[:0]; cap(w.out) > bufferBytes {
		w.out = nil
	}
	return err
}

// signal sends a frame without a payload.
func (w *wire) signal(k kind) error {
	w.put(k)
	return w.send()
}

// decline tells the node that nothing was done, and why. The node then closes the connection.
func (w *wire) decline(reason string) error {
	w.putEncoded(kindDeclined, func(b []byte) []byte { return append(b, reason...) })
	return w.send()
}

// next reads a frame's header. The caller must read the payload.
func (w *wire) next() (k kind, length int, _ error) {
	header, err := w.in.Peek(frameHeaderBytes)
	if err != nil {
		return 0, 0, err
	}
	k, declared := kind(header[0]), binary.BigEndian.Uint32(header[1:])
	if declared > k.maxBytes() {
		return 0, 0, fmt.Errorf("%w: a frame of kind %d has %d bytes", errProtocol, k, declared)
	}
	_, err = w.in.Discard(frameHeaderBytes)
	return k, int(declared), err
}

func (k kind) maxBytes() uint32 {
	switch k {
	case kindHello, kindDeclined, kindBodyFailed:
		return maxNoteBytes
	case kindRequest:
		return maxHeadBytes + maxAdminBodyBytes
	case kindAnswer:
		return maxHeadBytes
	case kindData, kindLastData, kindTransfer:
		return maxDataBytes
	default:
		return 0
	}
}

// payload reads a frame's payload.
func (w *wire) payload(length int) (string, error) {
	if length > bufferBytes {
		long := make([]byte, length)
		_, err := io.ReadFull(w.in, long)
		return string(long), err
	}
	short, err := w.in.Peek(length)
	text := string(short)
	_, _ = w.in.Discard(len(short)) // it has arrived
	return text, err
}

// declinedError is the head's promise that it did nothing.
type declinedError struct{ reason string }

func (e *declinedError) Error() string { return fmt.Sprintf("it declined: %q", e.reason) }

// declined reads the payload of such a frame.
func (w *wire) declined(length int) error {
	reason, _ := w.payload(length) // the promise stands without its reason
	return &declinedError{reason}
}

// expect reads a frame without a payload.
func (w *wire) expect(wanted kind) error {
	switch k, length, err := w.next(); {
	case err != nil || k == wanted:
		return err
	case k == kindDeclined:
		return w.declined(length)
	case k == kindCrowded && wanted == kindPong && !w.crowded:
		w.crowded = true
		return w.expect(wanted)
	default:
		return unexpected(k)
	}
}

// ask sends the gathered frames, and awaits a pong until the deadline.
func (w *wire) ask(deadline time.Time) error {
	w.limit(deadline)
	defer w.limit(time.Time{})
	if err := w.send(); err != nil {
		return err
	}
	return w.expect(kindPong)
}
