package jsonrows

import (
	"math"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Writer encodes each record as an object. What is MISSING is left out.
type Writer struct{ RecordDelimiter string }

// Append appends a record. It may stop early once that is longer than sql.MaxRecordBytes.
func (w Writer) Append(b []byte, fields []sql.Field) []byte {
	b = append(b, '{')
	for i, start := 0, len(b); i < len(fields) && len(b)-start <= sql.MaxRecordBytes; i++ {
		if fields[i].Value.Kind() == value.Missing {
			continue
		}
		if len(b) > start {
			b = append(b, ',')
		}
		b = appendValue(append(appendString(b, fields[i].Name), ':'), fields[i].Value)
	}
	return append(append(b, '}'), w.RecordDelimiter...)
}

func appendString(b, text []byte) []byte {
	b, _ = jsontext.AppendQuote(b, text) // every source checks that its text is UTF-8
	return b
}

func appendValue(b []byte, v value.Value) []byte {
	switch kind := v.Kind(); {
	case v.Absent():
		return append(b, "null"...)
	case v.Textual():
		return appendString(b, v.Bytes())
	case kind == value.JSON:
		return appendCompact(b, v.Bytes())
	case kind == value.Timestamp || v.NaN() || kind == value.Float && math.IsInf(v.Float(), 0):
		return append(v.Append(append(b, '"')), '"')
	}
	return v.Append(b)
}
