// Package standby keeps a copy of the head's metadata index on other nodes, so that one of them can
// take over without rebuilding it. The head runs a [Feeder] for each standby, and every node has a [Standby].
//
// # The protocol
//
// The head dials. A message is a byte for its kind, a 32-bit length, a body of at most 2 MiB, and the
// body's XXH3, seeded with the kind. Fixed numbers are big-endian, and those in bodies are varints.
//
//	hello   head     the protocol's version, and the head's term
//	record  head     the next durable record of the store
//	begin   head     the first block of a full copy: the pool's id and the copy's position
//	block   head     a block of the copy's entries
//	end     head     the copy is whole
//	poll    head     its last durable record, and the record at which it wants a checkpoint
//	report  standby  the version, a problem or none, and how far the index has got
//
// The standby speaks only to answer hello and poll, each with a report, and the head waits for
// that. So a batch is in flight at a time, and both sides notice a silent peer. After a report
// of a problem the connection ends, and the head dials again.
package standby

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	version = 1

	maxBodyBytes    = store.MaxRecordBytes
	maxProblemBytes = 1 << 10
	bufferBytes     = 64 << 10
)

type kind byte

const (
	kindHello kind = 1 + iota
	kindRecord
	kindBegin
	kindBlock
	kindEnd
	kindPoll
	kindReport
)

var errMalformed = errors.New("a message of the standby protocol is malformed")

// timedConn fails a read or write that takes longer than the timeout.
type timedConn struct {
	net.Conn
	timeout time.Duration
}

func (c timedConn) Read(p []byte) (int, error) {
	if err := c.SetReadDeadline(time.Now().Add(c.timeout)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func (c timedConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// stream sends and receives messages.
type stream struct {
	in     *bufio.Reader
	out    *bufio.Writer
	buffer []byte
}

func newStream(conn io.ReadWriter) *stream {
	return &stream{in: bufio.NewReaderSize(conn, bufferBytes), out: bufio.NewWriterSize(conn, bufferBytes)}
}

// put adds a message to those that the next send sends.
func (s *stream) put(k kind, body []byte) error {
	// The writer keeps its first error.
	_, _ = s.out.Write(binary.BigEndian.AppendUint32(append(s.out.AvailableBuffer(), byte(k)), uint32(len(body))))
	_, _ = s.out.Write(body)
	_, err := s.out.Write(binary.BigEndian.AppendUint64(s.out.AvailableBuffer(), xxh3.HashSeed(body, uint64(k))))
	return err
}

func (s *stream) send(k kind, body []byte) error {
	if err := s.put(k, body); err != nil {
		return err
	}
	return s.out.Flush()
}

// receive returns the next message, whose body is valid until the next call.
func (s *stream) receive() (kind, []byte, error) {
	var header [5]byte
	if _, err := io.ReadFull(s.in, header[:]); err != nil {
		return 0, nil, err
	}
	k, length := kind(header[0]), binary.BigEndian.Uint32(header[1:])
	if k < kindHello || k > kindReport || length > maxBodyBytes {
		return 0, nil, fmt.Errorf("%w: it has kind %d and %d bytes", errMalformed, k, length)
	}
	s.buffer = slices.Grow(s.buffer[:0], int(length)+8)[:length+8]
	if _, err := io.ReadFull(s.in, s.buffer); err != nil {
		return 0, nil, err
	}
	body := s.buffer[:length]
	if binary.BigEndian.Uint64(s.buffer[length:]) != xxh3.HashSeed(body, uint64(k)) {
		return 0, nil, fmt.Errorf("%w: it fails its checksum", errMalformed)
	}
	return k, body, nil
}

// expect is receive for a message that must be of one kind.
func (s *stream) expect(want kind) ([]byte, error) {
	k, body, err := s.receive()
	if err == nil && k != want {
		return nil, fmt.Errorf("%w: it has kind %d instead of %d", errMalformed, k, want)
	}
	return body, err
}

func readVersion(r *wire.Reader) error {
	if theirs := r.Uint(); theirs != version {
		return fmt.Errorf("the nodes speak versions %d and %d of the standby protocol", version, theirs)
	}
	return nil
}

func encodeHello(term uint64) []byte { return wire.AppendUint(wire.AppendUint(nil, version), term) }

func decodeHello(body []byte) (term uint64, err error) {
	r := wire.NewReader(body)
	if err := readVersion(&r); err != nil {
		return 0, err
	}
	term = r.Uint()
	return term, r.End()
}

type poll struct{ last, checkpointWanted uint64 }

func (p poll) encode() []byte {
	return wire.AppendUint(wire.AppendUint(nil, p.last), p.checkpointWanted)
}

func decodePoll(body []byte) (poll, error) {
	r := wire.NewReader(body)
	p := poll{last: r.Uint(), checkpointWanted: r.Uint()}
	return p, r.End()
}

type report struct {
	problem string
	store.Progress
}

func (m report) encode() []byte {
	b := wire.AppendBytes(wire.AppendUint(nil, version), m.problem[:min(len(m.problem), maxProblemBytes)])
	b = append(wire.AppendBool(wire.AppendBool(b, m.Usable), m.Verified), m.Pool[:]...)
	for _, number := range []uint64{m.Record, m.Hash, m.Checkpointed, m.Reached} {
		b = wire.AppendUint(b, number)
	}
	return b
}

func decodeReport(body []byte) (m report, err error) {
	r := wire.NewReader(body)
	if err := readVersion(&r); err != nil {
		return m, err
	}
	problem := r.Bytes()
	if len(problem) > maxProblemBytes {
		r.Fail()
	}
	m.problem, m.Usable, m.Verified = strings.ToValidUTF8(string(problem), ""), r.Bool(), r.Bool()
	copy(m.Pool[:], r.Fixed(len(m.Pool)))
	m.Record, m.Hash, m.Checkpointed, m.Reached = r.Uint(), r.Uint(), r.Uint(), r.Uint()
	return m, r.End()
}
