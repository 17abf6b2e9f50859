// Package condition reads the headers that narrow a read: byte ranges and preconditions.
package condition

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// Span is a run of an object's bytes.
type Span struct{ Offset, Length int64 }

// Range applies a Range header to an object of the size given. Like Amazon, it ignores a header that is
// malformed or holds several ranges: the span is then the whole object, and partial is false.
func Range(header string, size int64) (span Span, partial bool, err error) {
	first, last, ok := parseRange(header)
	if !ok {
		return Span{0, size}, false, nil
	}
	switch {
	case first < 0:
		first, last = max(size-last, 0), size-1
	case last < 0 || last >= size:
		last = size - 1
	}
	if first >= size {
		return Span{}, false, s3err.InvalidRange.New("The range lies outside the object.").
			With("RangeRequested", header).With("ActualObjectSize", strconv.FormatInt(size, 10))
	}
	return Span{first, last - first + 1}, true, nil
}

// CopyRange reads x-amz-copy-source-range, which must give both ends.
func CopyRange(header string) (Span, error) {
	first, last, ok := parseRange(header)
	if !ok || first < 0 || last < 0 || last == math.MaxInt64 {
		return Span{}, s3err.InvalidArgument.New("x-amz-copy-source-range must look like bytes=FIRST-LAST.")
	}
	return Span{first, last - first + 1}, nil
}

// AppendContentRange appends the value of Content-Range for this span of an object.
func (s Span) AppendContentRange(b []byte, size int64) []byte {
	b = strconv.AppendInt(append(b, "bytes "...), s.Offset, 10)
	b = strconv.AppendInt(append(b, '-'), s.Offset+s.Length-1, 10)
	return strconv.AppendInt(append(b, '/'), size, 10)
}

// parseRange returns -1 for an end that is left out.
func parseRange(header string) (first, last int64, ok bool) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	from, to, hasDash := strings.Cut(spec, "-")
	first, firstOK := position(from)
	last, lastOK := position(to)
	return first, last, isBytes && hasDash && firstOK && lastOK && (first >= 0 || last >= 0) && (last < 0 || first <= last)
}

func position(digits string) (int64, bool) {
	if digits = strings.TrimSpace(digits); digits == "" {
		return -1, true
	}
	n, err := strconv.ParseUint(digits, 10, 63)
	if errors.Is(err, strconv.ErrRange) && strings.Trim(digits, "0123456789") == "" {
		return math.MaxInt64, true
	}
	return int64(n), err == nil
}
