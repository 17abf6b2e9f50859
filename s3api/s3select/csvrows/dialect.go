package csvrows

import (
	"cmp"
	"strings"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Dialect is how a file is punctuated. What is empty takes its default.
type Dialect struct {
	FieldDelimiter       string
	RecordDelimiter      string
	QuoteCharacter       string
	QuoteEscapeCharacter string
}

// Input is a request's description of the object.
type Input struct {
	Dialect
	FileHeaderInfo             string
	Comments                   *string
	AllowQuotedRecordDelimiter bool
}

// Output is a request's description of the result.
type Output struct {
	Dialect
	QuoteFields string
}

// unescape reads the spellings that StorageGRID's manual shows, such as a backslash and a t.
func unescape(s string) string {
	return strings.NewReplacer(`\t`, "\t", `\n`, "\n", `\r`, "\r", `\\`, `\`).Replace(s)
}

func (d Dialect) withDefaults() Dialect {
	quote := cmp.Or(unescape(d.QuoteCharacter), `"`)
	return Dialect{
		cmp.Or(unescape(d.FieldDelimiter), ","), cmp.Or(unescape(d.RecordDelimiter), "\n"),
		quote, cmp.Or(unescape(d.QuoteEscapeCharacter), quote),
	}
}

func (d Dialect) bytes() (comma, newline []byte, quote, escape byte) {
	d = d.withDefaults()
	return []byte(d.FieldDelimiter), []byte(d.RecordDelimiter), d.QuoteCharacter[0], d.QuoteEscapeCharacter[0]
}

func (d Dialect) check() error {
	switch d = d.withDefaults(); {
	case utf8.RuneCountInString(d.FieldDelimiter) > 2 || utf8.RuneCountInString(d.RecordDelimiter) > 2:
		return value.Errorf("InvalidRequestParameter", "FieldDelimiter and RecordDelimiter have one or two characters")
	case len(d.QuoteCharacter) > 1 || len(d.QuoteEscapeCharacter) > 1:
		return value.Errorf("InvalidRequestParameter", "QuoteCharacter and QuoteEscapeCharacter are each one ASCII character")
	case strings.ContainsAny(d.FieldDelimiter, d.RecordDelimiter) || strings.Contains(d.FieldDelimiter+d.RecordDelimiter, d.QuoteCharacter):
		return value.Errorf("InvalidRequestParameter", "FieldDelimiter, RecordDelimiter and QuoteCharacter must differ")
	}
	return nil
}

func (in Input) check() error {
	switch strings.ToUpper(in.FileHeaderInfo) {
	case "", "NONE", "USE", "IGNORE":
		return in.Dialect.check()
	}
	return value.Errorf("InvalidFileHeaderInfo", "FileHeaderInfo is NONE, USE or IGNORE, not %.40q", in.FileHeaderInfo)
}
