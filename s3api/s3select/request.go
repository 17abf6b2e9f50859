// Package s3select runs a SelectObjectContent request over the bytes of an
// object, and encodes its answer as an event stream. What is the client's to
// mend is a *value.Error.
package s3select

import (
	"cmp"
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/s3select/csvrows"
	"github.com/basaltstore/basalt/s3api/s3select/jsonrows"
	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Request is the XML document of a request.
type Request struct {
	Expression          string
	ExpressionType      string
	RequestProgress     struct{ Enabled bool }
	InputSerialization  Input
	OutputSerialization Output
	ScanRange           *ScanRange
}

// Input describes the object. It has exactly one format.
type Input struct {
	CompressionType string
	CSV             *csvrows.Input
	JSON            *JSONInput
	Parquet         *struct{}
	GridParquet     *struct{} `xml:"PARQUET"` // as StorageGRID's manual spells it
}

// JSONInput describes an object of JSON.
type JSONInput struct{ Type string }

// Output describes the result. It has exactly one format.
type Output struct {
	CSV  *csvrows.Output
	JSON *jsonrows.Writer
}

// ScanRange chooses the records that start in a range of bytes, both ends
// included. End alone is the number of bytes at the object's end.
type ScanRange struct{ Start, End *int64 }

// bounds returns the range within size, without its end.
func (s *ScanRange) bounds(size int64) (from, to int64) {
	switch {
	case s == nil:
		return 0, size
	case s.Start == nil:
		return max(size-*s.End, 0), size
	case s.End == nil:
		return min(*s.Start, size), size
	}
	return min(*s.Start, size), min(*s.End, size-1) + 1
}

// maxEagerSQL is the longest statement that Prepare compiles, so that its mistakes are reported without a
// wait. A compiled statement takes many times its length, so a longer one is left until the job has memory.
const maxEagerSQL = 4 << 10

// Job is a request that has been checked. It can be run once.
type Job struct {
	Request
	// Account, if it is set, is charged for the job's memory as well.
	Account Account
	// DocumentBytes is the size of the document that Request was read from.
	DocumentBytes int64

	now    time.Time
	query  *sql.Query // nil until the job runs
	encode func(b []byte, fields []sql.Field) []byte
}

// Prepare checks a request. UTCNOW() in it is now.
func Prepare(request Request, now time.Time) (j *Job, err error) {
	j = &Job{Request: request, now: now}
	in := &j.InputSerialization
	in.CompressionType, in.Parquet = cmp.Or(strings.ToUpper(in.CompressionType), "NONE"), cmp.Or(in.Parquet, in.GridParquet)
	if !strings.EqualFold(j.ExpressionType, "SQL") {
		return nil, value.Errorf("InvalidExpressionType", "ExpressionType must be SQL")
	}
	if err := cmp.Or(in.check(), j.checkScanRange(), j.chooseEncoder()); err != nil {
		return nil, err
	}
	if length := len(j.Expression); length <= maxEagerSQL || length > sql.MaxLength {
		_, err = sql.Compile(j.Expression, now)
	}
	return j, err
}

func exactlyOne(element string, given ...bool) error {
	n := 0
	for _, g := range given {
		if g {
			n++
		}
	}
	switch n {
	case 0:
		return value.Errorf("MissingRequiredParameter", "%s must name a format", element)
	case 1:
		return nil
	}
	return value.Errorf("ObjectSerializationConflict", "%s must name only one format", element)
}

func (in *Input) check() error {
	switch compression := in.CompressionType; {
	case compression != "NONE" && compression != "GZIP" && compression != "BZIP2":
		return value.Errorf("InvalidCompressionFormat", "CompressionType is NONE, GZIP or BZIP2, not %.40q", compression)
	case compression != "NONE" && in.Parquet != nil:
		return value.Errorf("InvalidCompressionFormat", "Parquet names the compression of its columns itself: CompressionType must be NONE")
	case in.JSON != nil && !in.JSON.isDocument() && !strings.EqualFold(in.JSON.Type, "LINES"):
		return value.Errorf("InvalidJsonType", "the Type of JSON is DOCUMENT or LINES, not %.40q", in.JSON.Type)
	}
	return exactlyOne("InputSerialization", in.CSV != nil, in.JSON != nil, in.Parquet != nil)
}

func (in *JSONInput) isDocument() bool {
	return in.Type == "" || strings.EqualFold(in.Type, "DOCUMENT")
}

func (j *Job) checkScanRange() error {
	s, in := j.ScanRange, &j.InputSerialization
	if s == nil {
		return nil
	}
	start, end := cmp.Or(s.Start, new(int64)), cmp.Or(s.End, s.Start)
	if end == nil || *start < 0 || *end < *start {
		return value.Errorf("InvalidScanRange", "ScanRange needs a Start or an End, with 0 <= Start <= End")
	}
	if in.CompressionType != "NONE" || in.JSON != nil && in.JSON.isDocument() || in.CSV != nil && in.CSV.AllowQuotedRecordDelimiter {
		return errScanInput()
	}
	return nil
}

func errScanInput() error {
	return value.Errorf("UnsupportedScanRangeInput",
		"ScanRange needs Parquet, or uncompressed UTF-8 as JSON LINES or as CSV without AllowQuotedRecordDelimiter")
}

func (j *Job) chooseEncoder() error {
	out := j.OutputSerialization
	if err := exactlyOne("OutputSerialization", out.CSV != nil, out.JSON != nil); err != nil {
		return err
	}
	if out.JSON != nil {
		if len(out.JSON.RecordDelimiter) > 8 {
			return value.Errorf("InvalidRequestParameter", "the RecordDelimiter of JSON has at most 8 bytes")
		}
		j.encode = jsonrows.Writer{RecordDelimiter: cmp.Or(out.JSON.RecordDelimiter, "\n")}.Append
		return nil
	}
	w, err := csvrows.NewWriter(*out.CSV)
	j.encode = w.Append
	return err
}
