package condition

import (
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/httpdate"
)

// Set holds the values of the four conditional headers; "" is an absent one.
type Set struct{ Match, NoneMatch, ModifiedSince, UnmodifiedSince string }

// Outcome is what a Set makes of an object.
type Outcome uint8

// The outcomes.
const (
	Proceed Outcome = iota
	NotModified
	Failed
)

// Evaluate follows RFC 9110: a condition on the ETag overrides the matching one on the time,
// and a date that can't be read is no condition. etag has no quotes.
func (s Set) Evaluate(etag string, modified time.Time) Outcome {
	if s.Match != "" {
		if !ListHas(s.Match, etag) {
			return Failed
		}
	} else if limit, ok := httpdate.Parse(s.UnmodifiedSince); ok && modified.Unix() > limit.Unix() {
		return Failed
	}
	if s.NoneMatch != "" {
		if ListHas(s.NoneMatch, etag) {
			return NotModified
		}
	} else if limit, ok := httpdate.Parse(s.ModifiedSince); ok && modified.Unix() <= limit.Unix() {
		return NotModified
	}
	return Proceed
}

// RangeHolds reports whether an If-Range header, which may be absent, lets the Range header apply.
func RangeHolds(ifRange, etag string, modified time.Time) bool {
	if date, ok := httpdate.Parse(ifRange); ok {
		return date.Unix() == modified.Unix()
	}
	return ifRange == "" || strings.Trim(ifRange, `"`) == etag
}

// ListHas reports whether a list of ETags, quoted or not, holds etag or "*".
func ListHas(list, etag string) bool {
	for item := range strings.SplitSeq(list, ",") {
		if item = Unquote(item); item == "*" || item == etag {
			return true
		}
	}
	return false
}

// Unquote returns the bare form of an ETag.
func Unquote(etag string) string {
	return strings.Trim(strings.TrimPrefix(strings.TrimSpace(etag), "W/"), `"`)
}
