package s3select_test

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws/protocol/eventstream"

	"github.com/basaltstore/basalt/s3api/s3select"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Pieces of a request's XML.
const (
	plainCSV  = "<CSV/>"
	headedCSV = "<CSV><FileHeaderInfo>USE</FileHeaderInfo></CSV>"
	lines     = "<JSON><Type>LINES</Type></JSON>"
	document  = "<JSON><Type>DOCUMENT</Type></JSON>"
	toJSON    = "<JSON/>"
	inParquet = "<Parquet/>"
)

// query is a request, and the result that it should have. A failure is its
// code, a colon and its message, of which want may give a prefix.
type query struct{ sql, in, out, extra, data, want string }

type answer struct {
	records string
	events  []string
	stats   struct{ BytesScanned, BytesProcessed, BytesReturned int }
	err     error
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (q query) prepare(t testing.TB) (*s3select.Job, error) {
	if q.out == "" {
		q.out = plainCSV
	}
	request := s3select.Request{Expression: q.sql, ExpressionType: "SQL"}
	must(t, xml.Unmarshal([]byte("<R><InputSerialization>"+q.in+"</InputSerialization><OutputSerialization>"+
		q.out+"</OutputSerialization>"+q.extra+"</R>"), &request))
	return s3select.Prepare(request, time.Date(2026, 1, 31, 3, 50, 47, 0, time.UTC))
}

func objectOf(data string) s3select.Object {
	return s3select.Object{Size: int64(len(data)), ReadAt: func(_ context.Context, dst []byte, offset int64) (int, error) {
		return copy(dst, data[min(offset, int64(len(data))):]), nil
	}}
}

func (q query) run(t testing.TB) answer { return q.runOn(t, objectOf(q.data)) }

func (q query) runOn(t testing.TB, object s3select.Object) (a answer) {
	job, err := q.prepare(t)
	if err != nil {
		return answer{err: err}
	}
	var stream, records bytes.Buffer
	a.err = s3select.NewRunner(s3select.MinMemory).Run(t.Context(), job, object, &stream)
	for decoder := eventstream.NewDecoder(); ; {
		message, err := decoder.Decode(&stream, nil)
		if errors.Is(err, io.EOF) {
			a.records = records.String()
			return a
		}
		must(t, err)
		event := message.Headers.Get(":event-type").String()
		if a.events = append(a.events, event); event == "Records" {
			records.Write(message.Payload)
		} else if event == "Stats" {
			must(t, xml.Unmarshal(message.Payload, &a.stats))
		}
	}
}

func (q query) check(t *testing.T) answer {
	t.Helper()
	a := q.run(t)
	got := a.records
	if e, ok := errors.AsType[*value.Error](a.err); ok {
		if got = e.Code + ": " + e.Message; strings.Contains(q.want, ":") && strings.HasPrefix(got, q.want) {
			return a
		}
	} else if a.err != nil {
		got = a.err.Error()
	}
	if got != q.want {
		t.Errorf("%.200s\n over %.100q as %s\n gave %.300q\n want %.300q", q.sql, q.data, q.in, got, q.want)
	}
	return a
}

func checkAll(t *testing.T, queries []query) {
	t.Helper()
	for _, q := range queries {
		q.check(t)
	}
}
