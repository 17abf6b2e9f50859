package journal

import (
	"encoding/binary"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

const (
	recordMagic = "BSLJ"
	headerSize  = 72
)

// mark is in every record of a ring. Its salt is a secret, so that no client
// can store bytes which recovery would take for a record.
type mark struct {
	Pool pool.UUID
	Salt [8]byte
}

// header starts a record.
type header struct {
	checksum uint32 // of the rest of the header, and the payload
	epoch    uint64
	number   uint64
	durable  uint64 // the highest record that was known to be durable
	position int64  // counts all bytes that the ring has ever passed
	previous uint32 // the checksum of the record before
	length   uint32 // of the payload
}

// recordSize is the room that a payload takes in the ring.
func recordSize(payload int) int64 { return int64(buffer.RoundUp(headerSize + payload)) }

func (h *header) end() int64 { return h.position + recordSize(int(h.length)) }

// encode fills blocks with the record, and sets its length and checksum.
func (h *header) encode(blocks []byte, m mark, payload []byte) {
	le := binary.LittleEndian
	h.length = uint32(len(payload))
	b := le.AppendUint32(append(blocks[:0], recordMagic...), 0)
	b = append(append(b, m.Pool[:]...), m.Salt[:]...)
	for _, field := range [...]uint64{h.epoch, h.number, h.durable, uint64(h.position)} {
		b = le.AppendUint64(b, field)
	}
	b = append(le.AppendUint32(le.AppendUint32(b, h.previous), h.length), payload...)
	clear(blocks[len(b):])
	h.checksum = stripe.Checksum(b[8:])
	le.PutUint32(b[4:], h.checksum)
}

// decodeRecord returns the record that starts at offset of a ring's image, if an intact one does.
func decodeRecord(image []byte, offset int64, m mark) (h header, ok bool) {
	le, b := binary.LittleEndian, image[offset:]
	if string(b[:4]) != recordMagic || m != (mark{pool.UUID(b[8:24]), [8]byte(b[24:32])}) {
		return h, false
	}
	h = header{
		checksum: le.Uint32(b[4:]), epoch: le.Uint64(b[32:]), number: le.Uint64(b[40:]), durable: le.Uint64(b[48:]),
		position: int64(le.Uint64(b[56:])), previous: le.Uint32(b[64:]), length: le.Uint32(b[68:]),
	}
	end := headerSize + int64(h.length)
	return h, h.position%int64(len(image)) == offset && end <= int64(len(b)) && h.checksum == stripe.Checksum(b[8:end])
}
