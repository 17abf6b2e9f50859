// Package csvrows reads and writes the records of a query as CSV.
package csvrows

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// MaxColumns bounds the memory that the fields of one record take.
const MaxColumns = 16384

// Reader is the sql.Source of a CSV file.
type Reader struct {
	scanner
	columns []sql.Path
	indexes []int    // of each column's field
	header  [][]byte // the names of the fields; beyond the file's own, _1 and so on
	widest  int      // the most fields that a record has had
}

// NewReader reads UTF-8 up to the end of the header, and finds the query's columns.
func NewReader(source io.Reader, input Input, q *sql.Query) (*Reader, error) {
	if err := input.check(); err != nil {
		return nil, err
	}
	if len(q.From) > 1 || len(q.From) == 1 && !q.From[0].Wildcard {
		return nil, value.Errorf("InvalidKeyPath", "CSV has no paths: write FROM S3Object")
	}
	r := &Reader{columns: q.Columns, scanner: scanner{source: source, want: MaxColumns + 1}}
	r.configure(input)
	if mode := strings.ToUpper(input.FileHeaderInfo); mode == "USE" || mode == "IGNORE" {
		if more, err := r.Next(nil); err != nil {
			return nil, err
		} else if !more {
			return r, nil
		}
		for _, name := range r.fields {
			if mode == "USE" {
				r.header = append(r.header, bytes.Clone(bytes.TrimSpace(name)))
			}
		}
	}
	for _, path := range q.Columns {
		index, err := r.find(path)
		if err != nil {
			return nil, err
		}
		r.indexes = append(r.indexes, index)
	}
	if !q.Star {
		r.want = slices.Max(append([]int{-1}, r.indexes...)) + 1
	}
	return r, nil
}

// configure looks at the start of the file for what the request leaves open.
func (r *Reader) configure(input Input) {
	r.comma, r.newline, r.quote, r.escape = input.bytes()
	if r.marker = []byte("#"); input.Comments != nil {
		r.marker = []byte(unescape(*input.Comments))
	}
	r.more()
	if string(r.newline) == "\r\n" || string(r.newline) == "\n" {
		r.newline = []byte("\n")
		if first := bytes.IndexAny(r.rest, "\r\n"); first >= 0 && bytes.IndexByte(r.rest[:min(len(r.rest), first+readSize/2)], '\n') < 0 {
			r.newline = []byte("\r")
		}
	}
	// Excel names its delimiter on a line before the header.
	if line, length := r.cutLine(r.rest); len(line) == len("sep=,") && bytes.HasPrefix(line, []byte("sep=")) {
		r.comma = []byte(cmp.Or(unescape(input.FieldDelimiter), string(line[4:])))
		r.rest, r.line = r.rest[length:], 1
	}
}

func (r *Reader) find(path sql.Path) (int, error) {
	if len(path) != 1 || path[0].Indexed {
		return 0, value.Errorf("InvalidKeyPath", "%.80q is no column of a CSV file; check the alias after FROM S3Object", path)
	}
	step := path[0]
	if i := slices.IndexFunc(r.header, step.Matches); i >= 0 {
		if slices.ContainsFunc(r.header[i+1:], step.Matches) {
			return 0, value.Errorf("AmbiguousFieldName", "line %d: the header has the column %.80s twice; use its position, as in _%d", r.line, path, i+1)
		}
		return i, nil
	}
	if n, err := strconv.Atoi(strings.TrimPrefix(step.Name, "_")); err == nil && step.Name[0] == '_' && n > 0 && n <= MaxColumns {
		return n - 1, nil
	}
	hint := ""
	if len(r.header) == 1 {
		hint = "; check FieldDelimiter, and that the header is the first line"
	} else if step.Exact {
		hint = "; a string takes single quotes"
	}
	if r.header == nil {
		return 0, value.Errorf("InvalidColumnIndex", "there is no column %.80s: without FileHeaderInfo USE they are _1, _2 and so on%s", path, hint)
	}
	return 0, value.Errorf("MissingHeaders", "line %d: the header has no column %.80s, only %.500s%s", r.line, path, fmt.Sprintf("%q", r.header), hint)
}

// Boundary returns how many bytes have been scanned, and what ends a record.
func (r *Reader) Boundary() (offset int64, delimiter []byte) {
	return r.read - int64(len(r.rest)), r.newline
}

// Restrict goes on with other records of the same file, in place of the rest.
func (r *Reader) Restrict(source io.Reader) {
	r.source, r.rest, r.err, r.line, r.further, r.singleLines = source, nil, nil, 0, 0, true
}

// Next implements sql.Source.
func (r *Reader) Next(row []value.Value) (bool, error) {
	err := r.scan()
	if err == nil && len(r.fields) > MaxColumns {
		err = value.Errorf("OverMaxColumn", "the record has more than %d fields", MaxColumns)
	}
	if errors.Is(err, io.EOF) {
		return false, nil
	} else if err != nil {
		return false, sql.Locate(err, r)
	}
	r.widest = max(r.widest, len(r.fields))
	for i, index := range r.indexes {
		if row[i] = (value.Value{}); index < len(r.fields) {
			row[i] = value.OfText(value.Untyped, &r.fields[index])
		}
	}
	return true, nil
}

// CheckColumns fails if none of the records read had some column.
func (r *Reader) CheckColumns() error {
	for i, index := range r.indexes {
		if r.widest > 0 && index >= r.widest {
			return value.Errorf("InvalidColumnIndex", "there is no column %s: the records end at _%d with the FieldDelimiter %q", r.columns[i], r.widest, r.comma)
		}
	}
	return nil
}

// Fields implements sql.Source.
func (r *Reader) Fields(to []sql.Field) ([]sql.Field, error) {
	for i := range r.fields {
		if i == len(r.header) {
			r.header = append(r.header, fmt.Appendf(nil, "_%d", i+1))
		}
		to = append(to, sql.Field{Name: r.header[i], Value: value.OfText(value.Untyped, &r.fields[i])})
	}
	return to, nil
}

// Place implements sql.Source.
func (r *Reader) Place() string {
	if r.singleLines {
		return fmt.Sprintf("line %d of the scan range", r.line)
	}
	return fmt.Sprintf("line %d", r.line)
}
