// Package s3xml reads the XML of requests and writes that of responses.
package s3xml

import (
	"encoding/xml"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/uri"
)

// The namespaces of responses.
const (
	Amazon      = "http://s3.amazonaws.com/doc/2006-03-01/"
	StorageGRID = "http://s3.storagegrid.com/doc/2015-02-01/"
)

// Writer builds a document by appending, without reflection. The zero value is ready.
type Writer struct {
	Bytes []byte

	// Neighbours in a listing were mostly written in the same second, so the last one is kept formatted.
	second     int64
	secondText []byte
}

// Begin discards what was written and opens the root element. The namespace may be empty.
func (w *Writer) Begin(root, namespace string) {
	w.Bytes = append(append(append(w.Bytes[:0], xml.Header...), '<'), root...)
	if namespace != "" {
		w.Bytes = append(append(append(w.Bytes, ` xmlns="`...), namespace...), '"')
	}
	w.Bytes = append(w.Bytes, '>')
}

// Raw appends markup as it is.
func (w *Writer) Raw(markup string) { w.Bytes = append(w.Bytes, markup...) }

// Open starts an element.
func (w *Writer) Open(name string) { w.Bytes = append(append(append(w.Bytes, '<'), name...), '>') }

// Close ends an element.
func (w *Writer) Close(name string) { w.Bytes = append(append(append(w.Bytes, "</"...), name...), '>') }

// Text writes an element that holds text.
func (w *Writer) Text(name, text string) {
	w.Open(name)
	w.Bytes = AppendText(w.Bytes, text)
	w.Close(name)
}

// Optional is Text, but writes nothing for an empty text.
func (w *Writer) Optional(name, text string) {
	if text != "" {
		w.Text(name, text)
	}
}

// Key writes an element that holds a key or a part of one, URL-encoded if the client asked for that.
func (w *Writer) Key(name, key string, encoded bool) {
	w.Open(name)
	w.Bytes = AppendKey(w.Bytes, key, encoded)
	w.Close(name)
}

// Int writes an element that holds a number.
func (w *Writer) Int(name string, n int64) {
	w.Open(name)
	w.Bytes = strconv.AppendInt(w.Bytes, n, 10)
	w.Close(name)
}

// Bool writes an element that holds true or false.
func (w *Writer) Bool(name string, value bool) { w.Text(name, strconv.FormatBool(value)) }

// Time writes an element that holds a time in whole seconds, so that it equals the one in a Last-Modified header.
func (w *Writer) Time(name string, t time.Time) {
	if second := t.Unix(); second != w.second || w.secondText == nil {
		w.second = second
		w.secondText = t.UTC().AppendFormat(w.secondText[:0], time.RFC3339)
		w.secondText = append(w.secondText[:len(w.secondText)-1], ".000Z"...)
	}
	w.Open(name)
	w.Bytes = append(w.Bytes, w.secondText...)
	w.Close(name)
}

// AppendKey appends a key as XML text, URL-encoded or not.
func AppendKey[Text string | []byte](b []byte, key Text, encoded bool) []byte {
	if encoded {
		return uri.AppendPath(b, key)
	}
	return AppendText(b, key)
}

// AppendText appends escaped text. A control character becomes a numeric reference, as on Amazon,
// and a byte that isn't UTF-8 becomes U+FFFD.
func AppendText[Text string | []byte](b []byte, text Text) []byte {
	start := 0
	for i := 0; i < len(text); i++ {
		c := text[i]
		if ' ' <= c && c < utf8.RuneSelf && c != '<' && c != '>' && c != '&' {
			continue
		}
		if c >= utf8.RuneSelf {
			if _, size := utf8.DecodeRuneInString(string(text[i:min(i+utf8.UTFMax, len(text))])); size > 1 {
				i += size - 1
				continue
			}
		}
		b = appendEscape(append(b, text[start:i]...), c)
		start = i + 1
	}
	return append(b, text[start:]...)
}

func appendEscape(b []byte, c byte) []byte {
	switch {
	case c == '<':
		return append(b, "&lt;"...)
	case c == '>':
		return append(b, "&gt;"...)
	case c == '&':
		return append(b, "&amp;"...)
	case c < ' ':
		return append(strconv.AppendUint(append(b, "&#x"...), uint64(c), 16), ';')
	default:
		return utf8.AppendRune(b, utf8.RuneError)
	}
}
