// Package jsonrows reads and writes the records of a query as JSON.
package jsonrows

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/bits"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

const (
	readSize = 128 << 10
	// fieldBytes is charged for each field whenever their list grows by a quarter. It covers the list, and every
	// earlier value.Texts that its values point into.
	fieldBytes = 40
)

// Reader is the sql.Source of a stream of JSON values. It follows the query's
// FROM path token by token, so only a record is ever held whole.
type Reader struct {
	input   boundedInput
	decoder *jsontext.Decoder
	columns []sql.Path
	from    sql.Path
	// spread takes an array at the end of the path for its elements.
	spread bool
	// counts has, for each open object or array, how many elements have been passed.
	counts []int

	number int64
	record []byte
	texts  value.Texts
	text   []byte // holds the record's strings that had escapes

	query *sql.Query
	// These follow the decoder's buffer, text, and the list of a record's fields.
	recordGrowth, textGrowth, fieldsGrowth sql.Growth
}

// NewReader reads UTF-8. In a document, an array at the top is the list of records.
func NewReader(source io.Reader, document bool, q *sql.Query) *Reader {
	r := &Reader{query: q, from: q.From, spread: document || len(q.From) > 0}
	if len(r.from) > 0 && r.from[0].Wildcard && r.from[0].Indexed {
		r.from = r.from[1:] // S3Object[*] is each value at the top
	}
	if n := len(r.from); n > 0 && r.from[n-1].Wildcard {
		r.spread = false
	}
	for _, path := range q.Columns {
		if len(path) > 0 && path[0] == (sql.Step{Name: "_1"}) {
			path = path[1:] // Amazon's name for the record
		}
		r.columns = append(r.columns, path)
	}
	r.input.source = source
	r.decoder = jsontext.NewDecoder(&r.input, jsontext.AllowDuplicateNames(true))
	return r
}

// boundedInput keeps the decoder from buffering a value without end.
type boundedInput struct {
	source  io.Reader
	read    int64
	limit   int64
	err     error
	pending []byte
	buffer  []byte
}

func (b *boundedInput) Read(p []byte) (int, error) {
	if b.read > b.limit {
		b.pending, b.err = nil, errTooLong()
	}
	if len(b.pending) == 0 && b.err == nil {
		if b.buffer == nil {
			b.buffer = make([]byte, readSize)
		}
		var n int
		n, b.err = b.source.Read(b.buffer)
		b.pending = b.buffer[:n]
	}
	if len(b.pending) == 0 {
		return 0, b.err
	}
	n := copy(p, b.pending)
	b.pending, b.read = b.pending[n:], b.read+int64(n)
	return n, nil
}

func errTooLong() error {
	return value.Errorf("OverMaxRecordSize", "the record is longer than %d bytes; lead FROM to the records, as in S3Object[*].items[*]", sql.MaxRecordBytes)
}

func (r *Reader) peek() jsontext.Kind {
	r.input.limit = r.decoder.InputOffset() + sql.MaxRecordBytes + readSize
	return r.decoder.PeekKind()
}

// Next implements sql.Source.
func (r *Reader) Next(row []value.Value) (bool, error) {
	r.number++
	r.texts.Reset()
	r.text = r.text[:0]
	err := r.seek()
	if err == nil {
		r.record, err = r.decoder.ReadValue()
	}
	if err == nil && len(r.record) > sql.MaxRecordBytes {
		err = errTooLong()
	}
	if err == nil && len(r.record) > readSize {
		err = r.recordGrowth.To(r.query, 2<<bits.Len(uint(len(r.record)))) // the buffer doubles, and stays half empty
	}
	for i := 0; i < len(r.columns) && err == nil; i++ {
		row[i], err = r.lookup(r.columns[i])
	}
	if err == nil || errors.Is(err, io.EOF) {
		return err == nil, nil
	}
	if !errors.Is(r.input.err, io.EOF) && errors.Is(err, r.input.err) {
		err = r.input.err
	} else if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		err = value.Errorf("JSONParsingError", "at byte %d: %.200v", syntax.ByteOffset, syntax.Err)
	}
	return false, sql.Locate(err, r)
}

// seek leaves the decoder before the next record.
func (r *Reader) seek() error {
	for {
		kind, depth := r.peek(), len(r.counts)
		if kind == ']' || kind == '}' || kind == 0 {
			if _, err := r.decoder.ReadToken(); err != nil {
				return err
			}
			r.counts = r.counts[:depth-1]
			continue
		}
		chosen, err := r.choose(depth)
		switch kind = r.peek(); {
		case err != nil:
		case !chosen:
			err = r.skip()
		case depth > len(r.from) || depth == len(r.from) && (kind != '[' || !r.spread):
			return nil
		case kind == '[' || kind == '{':
			_, err = r.decoder.ReadToken()
			r.counts = append(r.counts, 0)
		default:
			err = r.skip()
		}
		if err != nil {
			return err
		}
	}
}

// choose reports whether the next value is on the path. In an object it reads its name.
func (r *Reader) choose(depth int) (bool, error) {
	if depth == 0 || depth > len(r.from) {
		return true, nil
	}
	step := r.from[depth-1]
	if container, _ := r.decoder.StackIndex(depth); container == '[' {
		r.counts[depth-1]++
		return step.Indexed && (step.Wildcard || step.Index == r.counts[depth-1]-1), nil
	}
	name, err := r.decoder.ReadValue()
	r.text = r.text[:0]
	return err == nil && step.Matches(r.unquote(name)), err
}

// skip passes over a value of any size.
func (r *Reader) skip() error {
	for depth := r.decoder.StackDepth(); ; {
		r.peek()
		if _, err := r.decoder.ReadToken(); err != nil || r.decoder.StackDepth() == depth {
			return err
		}
	}
}

func (r *Reader) unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	start := len(r.text)
	r.text, _ = jsontext.AppendUnquote(r.text, quoted) // the decoder has checked it
	return r.text[start:]
}

// lookup prefers a name in the same case, and among equal names the last.
func (r *Reader) lookup(path sql.Path) (value.Value, error) {
	raw := r.record
	for _, step := range path {
		if raw[0] != '{' && raw[0] != '[' || step.Indexed != (raw[0] == '[') {
			return value.Value{}, nil
		}
		var found []byte
		exact := false
		for m, i := (members{raw[1:], raw[0] == '{'}), 0; ; i++ {
			name, member := m.next()
			if member == nil {
				break
			}
			if step.Indexed && i == step.Index {
				found = member
			} else if mark := len(r.text); !step.Indexed {
				if name = r.unquote(name); string(name) == step.Name || !exact && step.Matches(name) {
					found, exact = member, string(name) == step.Name
				}
				r.text = r.text[:mark]
			}
		}
		if raw = found; raw == nil {
			return value.Value{}, nil
		}
	}
	return r.convert(raw)
}

func (r *Reader) convert(raw []byte) (value.Value, error) {
	if len(r.text) > 4*sql.MaxRecordBytes {
		return value.Value{}, errTooLong()
	}
	if err := r.textGrowth.To(r.query, cap(r.text)); err != nil {
		return value.Value{}, err
	}
	switch raw[0] {
	case '"':
		return r.texts.Of(value.String, r.unquote(raw)), nil
	case '{', '[':
		return r.texts.Of(value.JSON, raw), nil
	case 'n':
		return value.OfNull(), nil
	case 't', 'f':
		return value.OfBool(raw[0] == 't'), nil
	}
	return r.texts.Of(value.String, raw).Number()
}

// Fields implements sql.Source. A record that is no object is the one field _1.
func (r *Reader) Fields(to []sql.Field) ([]sql.Field, error) {
	if r.record[0] != '{' {
		v, err := r.convert(r.record)
		return append(to, sql.Field{Name: []byte("_1"), Value: v}), err
	}
	for m := (members{r.record[1:], true}); ; {
		name, raw := m.next()
		if raw == nil {
			return to, nil
		}
		v, err := r.texts.Of(value.JSON, raw), error(nil) // a number keeps its digits
		if raw[0] != '-' && raw[0]-'0' > 9 {
			v, err = r.convert(raw)
		}
		if to = append(to, sql.Field{Name: r.unquote(name), Value: v}); err != nil {
			return to, err
		}
		if err := r.fieldsGrowth.To(r.query, cap(to)*fieldBytes); err != nil {
			return to, err
		}
	}
}

// Place implements sql.Source.
func (r *Reader) Place() string { return fmt.Sprintf("record %d", r.number) }
