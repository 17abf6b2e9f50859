package condition

import (
	"net/http"
	"testing"
	"time"
)

func TestRange(t *testing.T) {
	for header, want := range map[string]string{
		"bytes=0-0": "bytes 0-0/100", "bytes=90-": "bytes 90-99/100", "bytes=-10": "bytes 90-99/100",
		"bytes=-500": "bytes 0-99/100", "bytes=99-99999999999999999999999": "bytes 99-99/100",
		"bytes=100-": "refused", "bytes=-0": "refused", "bytes=99999999999999999999999-": "refused",
		"": "whole", "bytes=-": "whole", "bytes=5-4": "whole", "bytes=0-1,3-4": "whole", "lines=0-1": "whole", "bytes=+1-2": "whole",
	} {
		span, partial, err := Range(header, 100)
		got := string(span.AppendContentRange(nil, 100))
		if err != nil {
			got = "refused"
		} else if !partial && span == (Span{0, 100}) {
			got = "whole"
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", header, got, want)
		}
	}
}

func FuzzRangeStaysInsideTheObject(f *testing.F) {
	for _, header := range []string{"bytes=0-0", "bytes=-1", "bytes=7-", "bytes=0-9223372036854775807", "bytes=--1"} {
		f.Add(header, int64(0))
		f.Add(header, int64(8))
	}
	f.Fuzz(func(t *testing.T, header string, size int64) {
		size = max(size, 0)
		span, partial, err := Range(header, size)
		if err == nil && (span.Offset < 0 || span.Length < 0 || span.Length > size-span.Offset || partial && span.Length == 0) {
			t.Fatalf("%q of %d bytes gives %+v", header, size, span)
		}
		if span, err := CopyRange(header); err == nil && (span.Offset < 0 || span.Length < 1 || span.Offset+span.Length < 1) {
			t.Fatalf("as a copy's range, %q gives %+v", header, span)
		}
	})
}

func TestPreconditions(t *testing.T) {
	modified := time.Date(2030, 1, 2, 3, 4, 5, 999e6, time.UTC)
	same, before := modified.Format(http.TimeFormat), modified.Add(-time.Second).Format(http.TimeFormat)
	for set, want := range map[Set]Outcome{
		{}:                                      Proceed,
		{Match: `"x", "tag"`}:                   Proceed,
		{Match: "tag", UnmodifiedSince: before}: Proceed,
		{Match: "x"}:                            Failed,
		{UnmodifiedSince: same}:                 Proceed,
		{UnmodifiedSince: before}:               Failed,
		{UnmodifiedSince: "yesterday"}:          Proceed,
		{NoneMatch: `W/"tag"`}:                  NotModified,
		{NoneMatch: "*", ModifiedSince: before}: NotModified,
		{NoneMatch: "x", ModifiedSince: same}:   Proceed,
		{ModifiedSince: same}:                   NotModified,
		{ModifiedSince: before}:                 Proceed,
		{Match: "x", NoneMatch: "tag"}:          Failed,
	} {
		if got := set.Evaluate("tag", modified); got != want {
			t.Errorf("%+v: got %d, want %d", set, got, want)
		}
	}
	for ifRange, want := range map[string]bool{`"tag"`: true, `W/"tag"`: false, `"x"`: false, same: true, before: false} {
		if RangeHolds(ifRange, "tag", modified) != want {
			t.Errorf("If-Range %s: want %v", ifRange, want)
		}
	}
}
