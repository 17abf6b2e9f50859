package csvrows

import (
	"bytes"
	"errors"
	"io"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

const readSize = 256 << 10

// scanner divides text into records and fields, which alias its buffer.
type scanner struct {
	source                 io.Reader
	comma, newline, marker []byte // marker starts a comment
	quote, escape          byte
	// want is how many fields of a record without quotes are needed.
	want int
	// singleLines refuses quoted line breaks, since a scan range might have begun inside one.
	singleLines bool

	buffer  []byte
	rest    []byte // the part of the buffer that hasn't been scanned
	read    int64
	err     error // what follows the buffer
	line    int64 // on which the current record starts
	further int64 // line breaks inside it

	fields    [][]byte
	unescaped []byte
}

// more reads on behind rest, and reports false if the source has no more.
func (s *scanner) more() bool {
	if s.err != nil {
		return false
	}
	if len(s.rest) > sql.MaxRecordBytes+len(s.newline)+1 {
		s.err = errTooLong()
		return false
	}
	if len(s.buffer) < len(s.rest)+readSize/2 {
		s.buffer = make([]byte, len(s.rest)+readSize)
	}
	n := copy(s.buffer, s.rest)
	// The buffer is filled, as a record that is cut is scanned again from its start.
	for n < len(s.buffer) && s.err == nil {
		got, err := s.source.Read(s.buffer[n:])
		n, s.read, s.err = n+got, s.read+int64(got), err
	}
	s.rest = s.buffer[:n]
	return true
}

func errTooLong() error {
	return value.Errorf("OverMaxRecordSize", "the record is longer than %d bytes; check RecordDelimiter, and for a quote that isn't closed", sql.MaxRecordBytes)
}

func errSyntax(format string, args ...any) error {
	return value.Errorf("CSVParsingError", format, args...)
}

// cutLine returns the line that data starts with, and its length with the
// delimiter. That is negative if more must be read to tell.
func (s *scanner) cutLine(data []byte) (line []byte, length int) {
	if i := bytes.Index(data, s.newline); i >= 0 {
		line, length = data[:i], i+len(s.newline)
	} else if line, length = data, len(data); !errors.Is(s.err, io.EOF) {
		return nil, -1
	} else if s.newline[0] != '\n' {
		line = bytes.TrimRight(line, "\r\n") // an editor's last line break is no data
	}
	for s.newline[0] == '\n' && len(line) > 0 && line[len(line)-1] == '\r' {
		line = line[:len(line)-1]
	}
	return line, length
}

// scan finds the next record, and returns io.EOF after the last.
func (s *scanner) scan() error {
	for {
		s.line, s.further = s.line+s.further+1, 0
		isRecord, length, err := s.try()
		for length < 0 && err == nil {
			if !s.more() {
				return s.err
			}
			isRecord, length, err = s.try()
		}
		switch {
		case err != nil:
			return err
		case length == 0:
			return io.EOF
		case length > sql.MaxRecordBytes+len(s.newline)+1:
			return errTooLong()
		}
		if s.rest = s.rest[length:]; isRecord {
			return nil
		}
	}
}

// try scans one line or record, if the buffer holds all of it.
func (s *scanner) try() (isRecord bool, length int, err error) {
	line, length := s.cutLine(s.rest)
	if len(line) == 0 || s.isBlank(line) || s.isComment(line) {
		return false, length, nil
	}
	s.fields = s.fields[:0]
	if bytes.IndexByte(line, s.quote) >= 0 {
		length, err = s.splitQuoted(line, length)
		return true, length, err
	}
	for found := true; found && len(s.fields) < s.want; {
		line, found = s.cutField(line)
	}
	return true, length, nil
}

func (s *scanner) isBlank(line []byte) bool {
	return line[0] == ' ' && s.comma[0] != ' ' && len(bytes.TrimLeft(line, " ")) == 0
}

func (s *scanner) isComment(line []byte) bool {
	return len(s.marker) > 0 && line[0] == s.marker[0] && bytes.HasPrefix(line, s.marker)
}

func (s *scanner) cutField(line []byte) (rest []byte, found bool) {
	field, rest, found := bytes.Cut(line, s.comma)
	s.add(field)
	return rest, found
}

func (s *scanner) add(field []byte) {
	if len(s.fields) < s.want {
		s.fields = append(s.fields, field)
	}
}

// splitQuoted splits a record whose first line has a quote. A quote is special
// only at the start of a field.
func (s *scanner) splitQuoted(line []byte, length int) (int, error) {
	s.unescaped, s.further = s.unescaped[:0], 0
	for at, end := 0, len(line); ; at += len(s.comma) {
		if at == end || s.rest[at] != s.quote {
			rest, found := s.cutField(s.rest[at:end])
			if at = end - len(rest) - len(s.comma); !found {
				return length, nil
			}
			continue
		}
		field, n := s.unquote(s.rest[at+1:])
		if n < 0 && errors.Is(s.err, io.EOF) {
			return 0, errSyntax("a quote is never closed")
		} else if n < 0 {
			return -1, nil
		}
		s.add(field)
		if at += 1 + n; at > end {
			if s.singleLines {
				return 0, errSyntax("a quoted field has a line break, so ScanRange can't tell where records start")
			}
			s.further += int64(bytes.Count(field, s.newline))
			if line, length = s.cutLine(s.rest[at:]); length < 0 {
				return -1, nil
			}
			end, length = at+len(line), at+length
		}
		if at == end {
			return length, nil
		}
		if !bytes.HasPrefix(s.rest[at:end], s.comma) {
			return 0, errSyntax("%.20q follows a closing quote in place of the FieldDelimiter %q", s.rest[at:end], s.comma)
		}
	}
}

// unquote reads a field from after its opening quote. It returns the length up
// to and with the closing quote, or -1 if that isn't in data.
func (s *scanner) unquote(data []byte) (field []byte, length int) {
	start, from := len(s.unescaped), 0
	for i := 0; i < len(data); i++ {
		c := data[i]
		switch {
		case c != s.quote && c != s.escape:
		case i+1 == len(data) && !errors.Is(s.err, io.EOF):
			return nil, -1
		case i+1 < len(data) && (data[i+1] == s.quote || data[i+1] == c):
			s.unescaped = append(s.unescaped, data[from:i]...)
			i++
			from = i
		case c == s.quote && from == 0:
			return data[:i], i + 1
		case c == s.quote:
			s.unescaped = append(s.unescaped, data[from:i]...)
			return s.unescaped[start:], i + 1
		}
	}
	return nil, -1
}
