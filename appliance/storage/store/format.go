package store

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
)

const (
	formatVersion = 1

	// entryOverheadBytes bounds the two lengths in an entry.
	entryOverheadBytes = 6
	// maxHeaderBytes bounds an encoded header or position.
	maxHeaderBytes = 8 << 10
)

// sum describes a table's contents, or a change to them. It adds up over the
// entries in any order, so a transaction updates it from the values it replaces.
type sum struct {
	digest uint64
	bytes  int64
}

func sumOf(key, value []byte) sum {
	if value == nil {
		return sum{}
	}
	return sum{xxh3.HashSeed(value, xxh3.Hash(key)), int64(entryBytes(key, value))}
}

func (a sum) plus(b sum) sum  { return sum{a.digest + b.digest, a.bytes + b.bytes} }
func (a sum) minus(b sum) sum { return sum{a.digest - b.digest, a.bytes - b.bytes} }

type sums [256]sum

func (s *sums) bytes() (total int64) {
	for _, each := range s {
		total += each.bytes
	}
	return total
}

type tableSum struct {
	table table.Table
	sum
}

// header starts a record. It holds the new sums of the tables that the record changes.
type header struct {
	previous uint64 // the hash of the record before
	nextID   uint64
	tables   []tableSum
}

func (h header) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(append(b, formatVersion), h.previous)
	b = wire.AppendUint(wire.AppendUint(b, h.nextID), uint64(len(h.tables)))
	for _, t := range h.tables {
		b = wire.AppendInt(binary.BigEndian.AppendUint64(append(b, byte(t.table)), t.digest), t.bytes)
	}
	return b
}

func readHeader(r *wire.Reader) (header, error) {
	if version := r.Byte(); version > formatVersion {
		return header{}, fault.Newf(fault.NotSupported,
			"the pool's metadata has format %d, and this release reads up to %d", version, formatVersion)
	}
	h := header{previous: readUint64(r), nextID: r.Uint()}
	for range r.Count() {
		h.tables = append(h.tables, tableSum{table.Table(r.Byte()), sum{readUint64(r), r.Int()}})
	}
	return h, r.Err()
}

func readUint64(r *wire.Reader) uint64 {
	var b [8]byte
	copy(b[:], r.Fixed(len(b)))
	return binary.BigEndian.Uint64(b[:])
}

func entryBytes(key, value []byte) int { return len(key) + len(value) + entryOverheadBytes }

func appendEntry(b, key, value []byte) []byte {
	b = wire.AppendBytes(b, key)
	if value == nil {
		return append(b, 0)
	}
	return append(wire.AppendUint(b, uint64(len(value))+1), value...)
}

// readEntries visits the entries in the rest of r. Keys and values are parts of its buffer.
func readEntries(r *wire.Reader, visit func(key, value []byte)) error {
	for r.More() {
		key, length := r.Bytes(), r.Uint()
		var value []byte
		if len(key) == 0 || length > MaxValueBytes+1 {
			r.Fail()
		} else if length > 1 {
			value = r.Fixed(int(length - 1))
		} else if length == 1 {
			value = []byte{}
		}
		if r.Err() == nil {
			visit(key, value)
		}
	}
	return r.Err()
}

// position is the store as it is after one record.
type position struct {
	number uint64
	hash   uint64 // of that record
	nextID uint64
	sums   sums
}

func (p *position) advance(h header, hash uint64) {
	p.number, p.hash, p.nextID = p.number+1, hash, h.nextID
	for _, t := range h.tables {
		p.sums[t.table] = t.sum
	}
}

// appendTo writes the header that the next record would have if it changed every table, and the number.
func (p *position) appendTo(b []byte) []byte {
	h := header{previous: p.hash, nextID: p.nextID}
	for i, each := range p.sums {
		if each != (sum{}) {
			h.tables = append(h.tables, tableSum{table.Table(i), each})
		}
	}
	return wire.AppendUint(h.appendTo(b), p.number)
}

func decodePosition(b []byte) (*position, error) {
	r := wire.NewReader(b)
	h, err := readHeader(&r)
	if err != nil {
		return nil, err
	}
	p := new(position)
	p.advance(h, h.previous)
	p.number = r.Uint()
	return p, r.End()
}
