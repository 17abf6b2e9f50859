// Package parquetrows reads the records of a query from a Parquet file: only the
// columns that the query uses, of the row groups whose statistics allow a match.
//
// It uses parquet-go's format and encodings, but walks the pages itself. That
// library allocates whatever a file's counts and lengths ask for, so one damaged
// file could end the process. Here each is checked and charged to a budget first.
package parquetrows

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// File is a Parquet file. Only the row groups that start in [From, To) are read.
type File struct {
	io.ReaderAt
	Size, From, To int64
}

type reader struct {
	account
	decompressor
	file    File
	query   *sql.Query
	leaves  []*leaf
	groups  []rowGroup // those that are left
	ordered bool       // the footer defines the order of its statistics

	columns []*column // those that are read
	bound   []*column // for each of the query's columns
	names   [][]byte  // of columns, for a query of all
	left    int64     // rows in the row group
	row     int64     // in the file
}

// Read calls run with the file's records. It takes maxBytes of memory at most, and asks q.Grow for them.
func Read(file File, maxBytes int64, q *sql.Query, run func(sql.Source) error) (err error) {
	r := &reader{account: account{limit: maxBytes, grow: q.Grow}, file: file, query: q}
	defer func() {
		if cause := recover(); cause != nil {
			err = explain(fmt.Errorf("%v", cause), r.Place())
		}
	}()
	if len(q.From) > 1 || len(q.From) == 1 && !q.From[0].Wildcard {
		return value.Errorf("InvalidKeyPath", "FROM takes no path for Parquet: write FROM S3Object")
	}
	if err := r.readFooter(); err != nil {
		return explain(err, "the footer")
	}
	if err := r.bind(); err != nil {
		return err
	}
	return run(r)
}

func explain(err error, place string) error {
	if e, ok := errors.AsType[*value.Error](err); ok {
		return value.Errorf(e.Code, "%s: %s", place, e.Message)
	} else if errors.Is(err, fault.SlowDown) {
		return err
	}
	return value.Errorf("ParquetParsingError", "%s: %.200v", place, err)
}

func (r *reader) bind() error {
	read := make(map[*leaf]*column)
	use := func(l *leaf) error {
		if l.convert == nil {
			return value.Errorf("UnsupportedParquetType", "the column %.80q is a list, a map or of a type that Select lacks; select other columns", l.name())
		}
		if read[l] == nil {
			if err := r.charge(new(int64), columnCost+2*int64(l.nameLength)); err != nil {
				return err
			}
			read[l] = &column{leaf: l, reader: r}
			r.columns, r.names = append(r.columns, read[l]), append(r.names, []byte(l.name()))
		}
		return nil
	}
	for i := 0; r.query.Star && i < len(r.leaves); i++ {
		if err := use(r.leaves[i]); err != nil {
			return err
		}
	}
	for _, path := range r.query.Columns {
		l, err := r.find(path)
		if err == nil {
			err = use(l)
		}
		if err != nil {
			return err
		}
		r.bound = append(r.bound, read[l])
	}
	return nil
}

func (r *reader) find(path sql.Path) (found *leaf, err error) {
	var names []string
	for _, l := range r.leaves {
		n := 0
		for n < min(len(path), len(l.path)) && path[n].Matches([]byte(l.path[n])) {
			n++
		}
		switch {
		case n > 0 && l.repeated && (n == len(path) || path[n].Indexed):
			return l, nil
		case n != len(path) || n != len(l.path):
			if len(names) < 100 {
				names = append(names, fmt.Sprintf("%.80s", l.name()))
			}
		case found != nil:
			return nil, value.Errorf("AmbiguousFieldName", "two columns are called %.80s; put the name in double quotes", path)
		default:
			found = l
		}
	}
	if found == nil {
		return nil, value.Errorf("InvalidKeyPath", "the file has no column %.80s, only %.500s", path, fmt.Sprintf("%q", names))
	}
	return found, nil
}

// wanted reports whether a row group is in the scan range and may hold a match.
func (r *reader) wanted(g *rowGroup) bool {
	if g.NumRows == 0 {
		return false
	}
	if start := g.Columns[0].MetaData.start(); start < r.file.From || start >= r.file.To && r.file.To < r.file.Size {
		return false
	}
	ranges := make([]sql.Range, len(r.bound))
	for i, c := range r.bound {
		ranges[i] = c.bounds(&g.Columns[c.index].MetaData.Statistics)
	}
	return !r.ordered || r.query.MayMatch(ranges)
}

func (r *reader) Next(row []value.Value) (bool, error) {
	var opening *rowGroup
	for ; r.left == 0; r.groups = r.groups[1:] {
		if len(r.groups) == 0 {
			return false, nil
		}
		if opening = &r.groups[0]; r.wanted(opening) {
			r.left = opening.NumRows
		} else {
			r.row += opening.NumRows
		}
	}
	r.left, r.row = r.left-1, r.row+1
	for _, c := range r.columns {
		var err error
		if opening != nil {
			err = c.open(&opening.Columns[c.index].MetaData)
		}
		if err == nil {
			err = c.advance()
		}
		if err != nil {
			return false, explain(err, fmt.Sprintf("%s, column %.80q", r.Place(), c.name()))
		}
	}
	for i, c := range r.bound {
		row[i] = c.current
	}
	return true, nil
}

func (r *reader) Fields(to []sql.Field) ([]sql.Field, error) {
	to = slices.Grow(to, len(r.columns))
	for i, c := range r.columns {
		to = append(to, sql.Field{Name: r.names[i], Value: c.current})
	}
	return to, nil
}

func (r *reader) Place() string { return fmt.Sprintf("row %d", r.row) }
