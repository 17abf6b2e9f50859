package csvrows

import (
	"strings"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Writer encodes records.
type Writer struct {
	comma, newline []byte
	quote, escape  byte
	always         bool
	special        [256]bool // the bytes for which a field is quoted
	text           []byte
}

// NewWriter checks the options.
func NewWriter(output Output) (*Writer, error) {
	if err := output.check(); err != nil {
		return nil, err
	}
	w := &Writer{always: strings.EqualFold(output.QuoteFields, "ALWAYS")}
	if !w.always && output.QuoteFields != "" && !strings.EqualFold(output.QuoteFields, "ASNEEDED") {
		return nil, value.Errorf("InvalidQuoteFields", "QuoteFields is ALWAYS or ASNEEDED, not %.40q", output.QuoteFields)
	}
	w.comma, w.newline, w.quote, w.escape = output.bytes()
	for _, c := range []byte{w.comma[0], w.newline[0], w.quote, '\r', '\n'} {
		w.special[c] = true
	}
	return w, nil
}

// Append appends a record. It may stop early once that is longer than sql.MaxRecordBytes.
func (w *Writer) Append(b []byte, fields []sql.Field) []byte {
	start := len(b)
	for i := 0; i < len(fields) && len(b)-start <= sql.MaxRecordBytes; i++ {
		if i > 0 {
			b = append(b, w.comma...)
		}
		text := fields[i].Value.Bytes()
		if text == nil {
			w.text = fields[i].Value.Append(w.text[:0])
			text = w.text
		}
		// A record of one empty field would be a blank line, which readers skip.
		b = w.appendField(b, text, w.always || len(fields) == 1 && len(text) == 0)
	}
	return append(b, w.newline...)
}

func (w *Writer) appendField(b, text []byte, quoted bool) []byte {
	for i := 0; i < len(text) && !quoted; i++ {
		quoted = w.special[text[i]]
	}
	if !quoted {
		return append(b, text...)
	}
	b = append(b, w.quote)
	for _, c := range text {
		if c == w.quote || c == w.escape {
			b = append(b, w.escape)
		}
		b = append(b, c)
	}
	return append(b, w.quote)
}
