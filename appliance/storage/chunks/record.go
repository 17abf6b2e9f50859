package chunks

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/stripe"
)

const recordVersion = 1

// Chunk is what a record says about a chunk, but for its references. It is immutable.
type Chunk struct {
	id     ID
	shape  stripe.Shape
	plain  int
	header []byte
	frames []frame
	stripe stripe.Stripe
}

type frame struct {
	end uint32 // in the stripe
	sum uint32
}

// ID returns the chunk's id.
func (c *Chunk) ID() ID { return c.id }

// Header returns the bytes that the writer kept with the chunk. They must not be changed.
func (c *Chunk) Header() []byte { return c.header }

// Frames returns the number of frames.
func (c *Chunk) Frames() int { return len(c.frames) }

// Offset returns the stored bytes before frame i, which may be Frames().
func (c *Chunk) Offset(i int) int {
	if i == 0 {
		return 0
	}
	return int(c.frames[i-1].end)
}

// Stripe returns where the chunk lay when its record was read. It must not be changed.
func (c *Chunk) Stripe() stripe.Stripe { return c.stripe }

// memory estimates the bytes that c keeps alive.
func (c *Chunk) memory() int64 {
	n := 256 + len(c.header) + 8*len(c.frames)
	for _, shard := range c.stripe.Shards {
		n += 40 + 16*len(shard.Extents)
	}
	return int64(n)
}

func recordKey(id ID) []byte { return table.Chunks.Key(uint64(id)) }

func appendRefs(b []byte, refs int64) []byte {
	return wire.AppendUint(append(b, recordVersion), uint64(refs))
}

// appendBody appends the part of the record that follows the references.
func (c *Chunk) appendBody(b []byte) []byte {
	b = append(wire.AppendBytes(b, c.shape.Class), byte(c.shape.Data), byte(c.shape.Parity))
	b = wire.AppendBytes(wire.AppendUint(b, uint64(c.plain)), c.header)
	b = wire.AppendUint(b, uint64(len(c.frames)))
	for i, f := range c.frames {
		b = binary.LittleEndian.AppendUint32(wire.AppendUint(b, uint64(int(f.end)-c.Offset(i))), f.sum)
	}
	return c.stripe.Append(b)
}

func (c *Chunk) encode(refs int64) []byte {
	return c.appendBody(appendRefs(make([]byte, 0, 64+len(c.header)+7*len(c.frames)+12*len(c.stripe.Shards)), refs))
}

func splitRecord(id ID, record []byte) (refs int64, body []byte, err error) {
	if record == nil {
		return 0, nil, damaged(id, ErrNotFound)
	}
	r := wire.NewReader(record)
	version, count := r.Byte(), r.Uint()
	if version != recordVersion || count == 0 || count > math.MaxInt64 {
		return 0, nil, damaged(id, wire.ErrMalformed)
	}
	return int64(count), r.Rest(), nil
}

func decodeBody(id ID, body []byte) (*Chunk, error) {
	r := wire.NewReader(body)
	c := &Chunk{id: id, shape: stripe.Shape{Class: r.Text(), Data: int(r.Byte()), Parity: int(r.Byte())}}
	c.plain, c.header = int(r.Uint()), bytes.Clone(r.Bytes())
	c.frames = make([]frame, r.Count())
	var end uint64
	for i := range c.frames {
		length, sum := r.Uint(), r.Fixed(4)
		if end += length; sum == nil || length == 0 || max(length, end) > MaxSize {
			return nil, damaged(id, wire.ErrMalformed)
		}
		c.frames[i] = frame{uint32(end), binary.LittleEndian.Uint32(sum)}
	}
	s, rest, err := stripe.Decode(r.Rest())
	if c.stripe = s; err != nil || len(rest) > 0 || s.Size != int(end) {
		return nil, damaged(id, wire.ErrMalformed)
	}
	return c, nil
}

func decodeRecord(id ID, record []byte) (*Chunk, int64, error) {
	refs, body, err := splitRecord(id, record)
	if err != nil {
		return nil, 0, err
	}
	c, err := decodeBody(id, body)
	return c, refs, err
}

func getRecord(tx *store.Tx, id ID) (*Chunk, int64, error) {
	record, err := tx.Get(recordKey(id))
	if err != nil {
		return nil, 0, err
	}
	return decodeRecord(id, record)
}

// scanRecords visits the records of the chunks after an id, until visit returns false or fails.
func scanRecords(tx *store.Tx, after ID, visit func(id ID, record []byte) (bool, error)) error {
	cursor := tx.Scan(recordKey(after+1), table.End(table.Chunks.Key()))
	defer cursor.Close()
	for cursor.Next() {
		key := cursor.Key()
		if len(key) != 9 {
			return wire.ErrMalformed
		}
		if more, err := visit(ID(binary.BigEndian.Uint64(key[1:])), cursor.Value()); !more || err != nil {
			return err
		}
	}
	return cursor.Err()
}

// Each calls visit with every committed chunk and its references, in order of id.
func (s *Store) Each(tx *store.Tx, visit func(id ID, refs int64) error) error {
	return scanRecords(tx, 0, func(id ID, record []byte) (bool, error) {
		refs, _, err := splitRecord(id, record)
		if err == nil {
			err = visit(id, refs)
		}
		return true, err
	})
}

// Entry is a chunk in a listing.
type Entry struct {
	ID ID
	// Stripe has no shards if the record is malformed.
	Stripe stripe.Stripe
	// Shape is what its placement asks for today.
	Shape stripe.Shape
}

// List returns up to limit committed chunks after an id, in order.
func (s *Store) List(after ID, limit int) (entries []Entry, err error) {
	s.ownTransactions.Add(1)
	err = s.store.ViewNoWait(func(tx *store.Tx) error {
		entries = entries[:0]
		return scanRecords(tx, after, func(id ID, record []byte) (bool, error) {
			entry := Entry{ID: id}
			if c, _, err := decodeRecord(id, record); err == nil {
				entry.Stripe, entry.Shape = c.stripe, s.current(c.shape)
			}
			entries = append(entries, entry)
			return len(entries) < limit, nil
		})
	})
	return entries, err
}
