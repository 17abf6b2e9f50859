// Package text turns a file as people save it into valid UTF-8, or into an
// error at the first byte that would be misread.
package text

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// Encoding is what a file's first bytes say of it.
type Encoding struct {
	Mark  int              // the length of its byte-order mark
	UTF16 binary.ByteOrder // nil for UTF-8
}

func errEncoding(format string, args ...any) error {
	return value.Errorf("InvalidTextEncoding", format, args...)
}

// detect knows UTF-16 without a mark by the zero half of its first character.
func detect(head string) (Encoding, error) {
	has := func(prefix string) bool { return strings.HasPrefix(head, prefix) }
	switch {
	case has("\x1f\x8b"):
		return Encoding{}, errEncoding("the object is compressed; set CompressionType to GZIP")
	case has("BZh") && strings.HasSuffix(head, "1AY&"):
		return Encoding{}, errEncoding("the object is compressed; set CompressionType to BZIP2")
	case has("PAR1\x15"):
		return Encoding{}, errEncoding("the object is Parquet, not text")
	case has("\xff\xfe\x00\x00") || has("\x00\x00") || len(head) >= 4 && head[1:4] == "\x00\x00\x00":
		return Encoding{}, errEncoding("the object is UTF-32 or binary; save it as UTF-8")
	case has("\xef\xbb\xbf"):
		return Encoding{Mark: 3}, nil
	case has("\xff\xfe"):
		return Encoding{2, binary.LittleEndian}, nil
	case has("\xfe\xff"):
		return Encoding{2, binary.BigEndian}, nil
	case strings.IndexByte(head, 0) == 0:
		return Encoding{0, binary.BigEndian}, nil
	case strings.IndexByte(head, 0) == 1:
		return Encoding{0, binary.LittleEndian}, nil
	}
	return Encoding{}, nil
}

// Decode reads a whole file in UTF-8 or UTF-16.
func Decode(r io.Reader) (io.Reader, Encoding, error) {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, Encoding{}, err
	}
	encoding, err := detect(string(head))
	_, _ = buffered.Discard(encoding.Mark) // it has been peeked at
	if encoding.UTF16 != nil {
		return Validate(&wideReader{source: buffered, order: encoding.UTF16}), encoding, err
	}
	return Validate(buffered), encoding, err
}

// Validate passes on UTF-8 up to its first fault. A zero byte is one: it is
// the sign of UTF-16 or of binary data.
func Validate(r io.Reader) io.Reader { return &validator{source: r} }

type validator struct {
	source  io.Reader
	partial []byte // the start of a character that the last read cut
	err     error
}

func (v *validator) Read(p []byte) (n int, _ error) {
	if v.err != nil {
		return 0, v.err
	}
	n, v.err = v.source.Read(p)
	if good := v.check(p[:n]); good < n {
		n, v.err = good, errEncoding("the byte 0x%02X is not UTF-8 text; save the file as UTF-8", p[good])
	} else if errors.Is(v.err, io.EOF) && len(v.partial) > 0 {
		v.err = errEncoding("the file ends inside a character, or is not UTF-8")
	}
	if n == 0 {
		return 0, v.err
	}
	return n, nil
}

// check returns how much of p is good.
func (v *validator) check(p []byte) (good int) {
	for ; len(v.partial) > 0 && good < len(p); good++ {
		if v.partial = append(v.partial, p[good]); utf8.FullRune(v.partial) {
			if !utf8.Valid(v.partial) {
				return good
			}
			v.partial = v.partial[:0]
		}
	}
	end := max(len(p)-1, good)
	for end > good && len(p)-end < utf8.UTFMax && !utf8.RuneStart(p[end]) {
		end--
	}
	if bulk := p[good:end]; utf8.Valid(bulk) && bytes.IndexByte(bulk, 0) < 0 {
		good = end
	}
	for good < len(p) {
		if !utf8.FullRune(p[good:]) {
			v.partial = append(v.partial, p[good:]...)
			return len(p)
		}
		r, n := utf8.DecodeRune(p[good:])
		if r == 0 || r == utf8.RuneError && n == 1 {
			break
		}
		good += n
	}
	return good
}

// wideReader decodes UTF-16. Unlike x/text it refuses a lone surrogate instead of replacing it.
type wideReader struct {
	source  *bufio.Reader
	order   binary.ByteOrder
	decoded bytes.Buffer
	err     error
}

func (w *wideReader) Read(p []byte) (int, error) {
	for w.decoded.Len() < len(p) && w.err == nil {
		units, err := w.source.Peek(4)
		r, length := rune(utf8.RuneError), 0
		if len(units) >= 2 {
			r, length = rune(w.order.Uint16(units)), 2
		}
		if utf16.IsSurrogate(r) {
			if length = 0; len(units) == 4 {
				if r = utf16.DecodeRune(r, rune(w.order.Uint16(units[2:]))); r != utf8.RuneError {
					length = 4
				}
			}
		}
		switch {
		case err != nil && (!errors.Is(err, io.EOF) || len(units) == 0):
			w.err = err
		case length == 0:
			w.err = errEncoding("the file starts as UTF-16, but has half a character here")
		default:
			w.decoded.WriteRune(r)
			_, _ = w.source.Discard(length) // it has been peeked at
		}
	}
	if w.decoded.Len() == 0 {
		return 0, w.err
	}
	return w.decoded.Read(p)
}
