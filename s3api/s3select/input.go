package s3select

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Object is what a query reads. ReadAt is short only at the end or with an error.
type Object struct {
	Size   int64
	ReadAt func(ctx context.Context, dst []byte, offset int64) (int, error)
}

// input counts what is read of an object. It keeps the object's own failure,
// which a decoder above it would pass off as a malformed file.
type input struct {
	ctx       context.Context
	object    Object
	failure   error
	scanned   atomic.Int64
	processed atomic.Int64 // after decompression; zero without
}

func (in *input) ReadAt(p []byte, offset int64) (n int, err error) {
	if err = in.ctx.Err(); err == nil {
		n, err = in.object.ReadAt(in.ctx, p, offset)
	}
	in.scanned.Add(int64(n))
	if err != nil {
		in.failure = err
	} else if n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (in *input) section(from, to int64) io.Reader { return io.NewSectionReader(in, from, to-from) }

// open returns the whole object, decompressed.
func (in *input) open(compression string) (io.Reader, error) {
	whole := in.section(0, in.object.Size)
	if compression == "NONE" || in.object.Size == 0 {
		return whole, nil
	}
	d, buffered := &decompressor{input: in, format: compression}, bufio.NewReaderSize(whole, 256<<10)
	if compression == "BZIP2" {
		d.source = bzip2.NewReader(buffered)
		return d, nil
	}
	var err error
	d.source, err = gzip.NewReader(buffered)
	return d, d.explain(err)
}

type decompressor struct {
	input  *input
	format string
	source io.Reader
}

func (d *decompressor) Read(p []byte) (int, error) {
	if err := d.input.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := d.source.Read(p)
	d.input.processed.Add(int64(n))
	return n, d.explain(err)
}

func (d *decompressor) explain(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return value.Errorf("TruncatedInput", "the object is not whole, valid %s: %v", d.format, err)
}

// records returns the records that start in a range, of those that lie from first on.
func (in *input) records(scan *ScanRange, first int64, delimiter []byte) (io.Reader, error) {
	from, to := scan.bounds(in.object.Size)
	from, err := in.recordStart(from, first, delimiter)
	if err == nil {
		to, err = in.recordStart(to, first, delimiter)
	}
	return in.section(from, max(from, to)), err
}

// recordStart returns where the first record at or after offset starts.
func (in *input) recordStart(offset, first int64, delimiter []byte) (int64, error) {
	if offset <= first || offset == in.object.Size {
		return max(offset, first), nil
	}
	window, length := make([]byte, 16<<10), int64(len(delimiter))
	for at := max(offset-length, 0); at <= offset+sql.MaxRecordBytes; at += int64(len(window)) - length {
		n, err := in.ReadAt(window, at)
		if i := bytes.Index(window[:n], delimiter); i >= 0 {
			return at + int64(i) + length, nil
		}
		if errors.Is(err, io.EOF) {
			return in.object.Size, nil
		} else if err != nil {
			return 0, err
		}
	}
	return 0, value.Errorf("OverMaxRecordSize", "the record at byte %d is longer than %d bytes", offset, sql.MaxRecordBytes)
}
