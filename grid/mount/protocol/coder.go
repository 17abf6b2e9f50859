package protocol

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/files"
)

// ErrMalformed means that the other side has broken the protocol.
var ErrMalformed = errors.New("a message of the mount's protocol is malformed")

// Message is the body of a frame.
type Message interface{ code(*coder) }

// coder encodes or decodes, so that each message lists its fields once.
type coder struct {
	decoding bool
	in       wire.Reader
	out      []byte
}

// Encode appends a message.
func Encode(b []byte, m Message) []byte {
	c := coder{out: b}
	m.code(&c)
	return c.out
}

// Decode fills a message, which keeps nothing of the body.
func Decode(body []byte, m Message) error {
	c := coder{decoding: true, in: wire.NewReader(body)}
	if m.code(&c); c.in.End() != nil {
		return ErrMalformed
	}
	return nil
}

// require fails a decoding unless a field's value is valid.
func (c *coder) require(valid bool) {
	if c.decoding && !valid {
		c.in.Fail()
	}
}

func unsigned[T ~uint8 | ~uint32 | ~uint64](c *coder, fields ...*T) {
	for _, field := range fields {
		if !c.decoding {
			c.out = wire.AppendUint(c.out, uint64(*field))
			continue
		}
		value := c.in.Uint()
		*field = T(value)
		c.require(uint64(*field) == value)
	}
}

func signed[T ~int | ~int64](c *coder, fields ...*T) {
	for _, field := range fields {
		if c.decoding {
			*field = T(c.in.Int())
		} else {
			c.out = wire.AppendInt(c.out, int64(*field))
		}
	}
}

// sizes codes numbers that can't be negative.
func sizes[T ~int | ~int64](c *coder, fields ...*T) {
	for _, field := range fields {
		signed(c, field)
		c.require(*field >= 0)
	}
}

// flags codes its fields as the bits of one number.
func (c *coder) flags(fields ...*bool) {
	var bits uint64
	for i, field := range fields {
		if *field {
			bits |= 1 << i
		}
	}
	if unsigned(c, &bits); !c.decoding {
		return
	}
	c.require(bits>>len(fields) == 0)
	for i, field := range fields {
		*field = bits&(1<<i) != 0
	}
}

func text[T ~string](c *coder, field *T, limit int) {
	if !c.decoding {
		c.out = wire.AppendBytes(c.out, *field)
	} else if raw := c.in.Bytes(); len(raw) <= limit {
		*field = T(raw)
	} else {
		c.in.Fail()
	}
}

// list allocates no more than the items that it has really decoded, whatever length it is told.
func list[T any](c *coder, items *[]T, limit int, code func(*T)) {
	if !c.decoding {
		c.out = wire.AppendUint(c.out, uint64(len(*items)))
		for i := range *items {
			code(&(*items)[i])
		}
		return
	}
	count := c.in.Count()
	c.require(count <= limit)
	for i := 0; i < count && c.in.Err() == nil; i++ {
		*items = append(*items, *new(T))
		code(&(*items)[i])
	}
}

func numbers[T ~uint64](c *coder, items *[]T, limit int) {
	list(c, items, limit, func(item *T) { unsigned(c, item) })
}

// present codes whether a value is set. If so, the caller codes the value.
func present[T any](c *coder, field *files.Optional[T]) bool {
	c.flags(&field.Set)
	return field.Set
}
