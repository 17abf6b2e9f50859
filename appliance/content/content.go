// Package content stores the bytes of a version: an ordered map of extents
// onto chunks of compressed, encrypted frames. It streams them in and out
// inside the memory budget, edits them through drafts, and returns their space
// when nothing holds them. docs/internals/format-content.md gives the records.
package content

import (
	"bytes"

	"github.com/basaltstore/basalt/appliance/base/wire"
)

// MaxSize is the size of the largest content, holes included.
const MaxSize = 1 << 60

// form says where a content's extents are. The values are part of the format.
type form byte

const (
	formEmpty form = iota // no extents: nothing, or one hole
	formShort             // the extents are in the value itself
	formLong              // the value names a map that has keys of its own
)

// Content is the value that a record keeps in place of a version's bytes. It
// is immutable, and its zero value is empty. Each record that keeps one must
// have got it from a Commit or Share, and must Drop it when it goes.
type Content struct {
	form      form
	size      int64
	allocated int64
	body      []byte
}

// Hole returns a content of size zeros, which takes no space and needs no Commit.
func Hole(size int64) Content { return Content{size: size} }

// Size returns the length in bytes, holes included.
func (c Content) Size() int64 { return c.size }

// Allocated returns the number of plain bytes that aren't holes.
func (c Content) Allocated() int64 { return c.allocated }

// Equal reports whether both are the same stored bytes, not merely alike.
func (c Content) Equal(other Content) bool {
	return c.form == other.form && c.size == other.size && bytes.Equal(c.body, other.body)
}

// Clone returns a copy that doesn't alias the record that c was decoded from.
func (c Content) Clone() Content {
	c.body = bytes.Clone(c.body)
	return c
}

// EncodedSize returns an upper bound of what Append adds.
func (c Content) EncodedSize() int { return 24 + len(c.body) }

// Append appends the encoding of c, which marks its own end.
func (c Content) Append(b []byte) []byte {
	b = wire.AppendUint(append(b, byte(c.form)), uint64(c.size))
	if c.form == formEmpty {
		return b
	}
	return wire.AppendBytes(wire.AppendUint(b, uint64(c.size-c.allocated)), c.body)
}

// Read decodes what Append wrote from the middle of a record, in constant
// time. The result aliases the record.
func Read(r *wire.Reader) Content {
	kind, size := form(r.Byte()), r.Uint()
	c := Content{form: kind, size: int64(size)}
	var holes uint64
	if kind != formEmpty {
		holes = r.Uint()
		c.allocated, c.body = int64(size-holes), r.Bytes()
	}
	if kind > formLong || size > MaxSize || holes > size {
		r.Fail()
		return Content{}
	}
	return c
}

// Decode is Read for a slice that holds one content and nothing else.
func Decode(b []byte) (Content, error) {
	r := wire.NewReader(b)
	c := Read(&r)
	return c, r.End()
}
