// Package sql compiles and runs the SQL of S3 Select. It knows nothing of HTTP
// or of file formats: records come from a Source and go to a Sink.
// docs/select.md is the reference of the dialect.
package sql

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// The limits of a query.
const (
	MaxLength      = 256 << 10 // bytes of SQL
	MaxDepth       = 200       // of nested expressions, and the steps of a path
	MaxRecordBytes = 1 << 20   // of a record, read or written
	MaxPattern     = 1024      // bytes of a pattern of LIKE or TO_STRING, or of TRIM's characters

	maxScratchBytes = 8 * MaxRecordBytes // of the text that functions make for one record
)

// Step leads from a record, an object or an array to a part of it.
type Step struct {
	Name     string // of an attribute or a column, unless Index or Wildcard apply
	Exact    bool   // the name was quoted, so its case matters
	Indexed  bool
	Index    int
	Wildcard bool // in FROM only
}

// Matches reports whether the step names name.
func (s Step) Matches(name []byte) bool {
	return !s.Indexed && (s.Wildcard || s.Name == string(name) || !s.Exact && equalFold(name, s.Name))
}

// Path is a column, as the steps from the record. Without any it is the record itself.
type Path []Step

func (p Path) String() string {
	var b strings.Builder
	for _, s := range p {
		switch {
		case s.Indexed:
			b.WriteString("[" + strconv.Itoa(s.Index) + "]")
		case s.Exact:
			b.WriteString("." + strconv.Quote(s.Name))
		default:
			b.WriteString("." + s.Name)
		}
	}
	return strings.TrimPrefix(b.String(), ".")
}

// Field is a named value of a record.
type Field struct {
	Name  []byte
	Value value.Value
}

// Source reads records. What it returns is valid until the next call of Next.
type Source interface {
	// Next fills row with the next record's values of the query's Columns, or reports the end.
	Next(row []value.Value) (bool, error)
	// Fields appends all of that record's fields.
	Fields(to []Field) ([]Field, error)
	// Place says where that record is, as in "line 7".
	Place() string
}

// Sink takes a record of the result, which is valid only during the call.
type Sink func([]Field) error

// Query is a compiled statement. It can be run once.
type Query struct {
	// From leads from the object's top-level values to the records.
	From Path
	// Columns are those that the expressions use.
	Columns []Path
	// Star is set if the result has every field of a record.
	Star bool
	// Grow is told of memory that the query or its source takes as it runs. Its failure ends the query.
	// Compile sets one that allows everything.
	Grow func(bytes int64) error

	names      []string
	items      []node
	where      node
	limit      int64
	aggregates []*aggregate
}

// CompileBytes returns the most memory that a statement takes once it is compiled.
func CompileBytes(source string) int64 { return 176 * int64(len(source)) }

func (q *Query) grow(bytes int) error {
	if q == nil {
		return nil
	}
	return q.Grow(int64(bytes))
}

// Growth follows the size of a buffer that is replaced by a larger one now and then. Each counts in
// full, since values may go on pointing into the earlier ones.
type Growth int

// To tells the query if the buffer has grown.
func (g *Growth) To(q *Query, bytes int) error {
	if bytes <= int(*g) {
		return nil
	}
	*g = Growth(bytes)
	return q.grow(bytes)
}

// env is what expressions are evaluated in. One that fails notes why and yields NULL.
type env struct {
	query   *Query // nil while constants are worked out
	row     []value.Value
	scratch []byte // holds the texts that are computed for one record
	growth  Growth // of scratch
	texts   value.Texts
	err     error
	stopped atomic.Bool // nobody waits for the result any more
}

func (e *env) check(v value.Value, err error) value.Value {
	if err == nil {
		return v
	}
	return e.fail(err)
}

func (e *env) fail(err error) value.Value {
	if e.err == nil {
		e.err = err
	}
	return value.OfNull()
}

// keep returns what has been appended to the scratch, as a string.
func (e *env) keep(grown []byte) value.Value {
	if len(grown) > maxScratchBytes {
		return e.fail(value.Errorf("OverMaxRecordSize", "the functions make more than %d bytes of text for one record", maxScratchBytes))
	}
	if err := e.growth.To(e.query, cap(grown)); err != nil {
		return e.fail(err)
	}
	text := grown[len(e.scratch):]
	e.scratch = grown
	return e.texts.Of(value.String, text)
}

// Run sends the result to sink. It stops reading when LIMIT is reached.
func (q *Query) Run(ctx context.Context, source Source, sink Sink) error {
	if err := q.grow(len(q.aggregates) * maxExtremeText / 4 * 5); err != nil {
		return err
	}
	e := &env{query: q, row: make([]value.Value, len(q.Columns))}
	defer context.AfterFunc(ctx, func() { e.stopped.Store(true) })()
	fields := make([]Field, len(q.items))
	for i, name := range q.names {
		fields[i].Name = []byte(name)
	}
	for left := q.limit; left != 0; {
		more, err := source.Next(e.row)
		if err != nil {
			return err
		}
		if !more {
			return q.finish(e, fields, sink)
		}
		e.scratch = e.scratch[:0]
		e.texts.Reset()
		switch {
		case q.where.eval != nil && !e.truth(q.where.eval(e)).Is(true):
		case q.aggregates != nil:
			for _, a := range q.aggregates {
				a.add(e)
			}
		default:
			fields, left = q.emit(e, source, fields, sink), left-1
		}
		if e.err != nil {
			return Locate(e.err, source)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

func (q *Query) emit(e *env, source Source, fields []Field, sink Sink) []Field {
	if q.Star && e.err == nil {
		fields, e.err = source.Fields(fields[:0])
	}
	for i := range q.items {
		fields[i].Value = q.items[i].eval(e)
	}
	if e.err == nil {
		e.err = sink(fields)
	}
	return fields
}

func (q *Query) finish(e *env, fields []Field, sink Sink) error {
	if q.aggregates != nil {
		q.emit(e, nil, fields, sink)
	}
	return e.err
}

// Locate adds the place of the source's current record to a *value.Error.
func Locate(err error, source Source) error {
	if e, ok := errors.AsType[*value.Error](err); ok {
		return value.Errorf(e.Code, "%s: %s", source.Place(), e.Message)
	}
	return err
}

// Range bounds the values of a column in some records. Either end may be absent.
type Range struct{ Min, Max value.Value }

// MayMatch reports false if WHERE rejects all records whose Columns lie in these ranges.
func (q *Query) MayMatch(ranges []Range) bool { return q.where.mayHold(ranges) }
