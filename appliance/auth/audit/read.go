package audit

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
)

// maxLine is well above the longest line that a Log writes.
const maxLine = 1 << 20

// Entry is a line that has been read: its values by their codes, without quotes or escapes.
type Entry map[string]string

// Type returns the kind of event.
func (e Entry) Type() Type { return Type(e["ATYP"]) }

// Number returns a numeric value, if the entry has it.
func (e Entry) Number(code string) (uint64, bool) {
	n, err := strconv.ParseUint(e[code], 0, 64)
	return n, err == nil
}

// Time returns when the event ended.
func (e Entry) Time() time.Time {
	microseconds, _ := e.Number("ATIM")
	return time.UnixMicro(int64(microseconds)).UTC()
}

// Path returns BUCKET/KEY, BUCKET, or nothing.
func (e Entry) Path() string {
	if key, ok := e["S3KY"]; ok {
		return e["S3BK"] + "/" + key
	}
	return e["S3BK"] + e["PATH"]
}

// Bucket returns the name of the bucket concerned, or nothing.
func (e Entry) Bucket() string {
	bucket, _, _ := strings.Cut(e.Path(), "/")
	return bucket
}

// Parse reads one line. Whatever precedes the event, such as the file name that grep adds, is ignored.
func Parse(line string) (Entry, bool) {
	_, rest, ok := strings.Cut(line, "[AUDT:")
	entry := Entry{}
	for ok && strings.HasPrefix(rest, "[") {
		const head = len("[CODE(TYPE):")
		if len(rest) < head || rest[5] != '(' || rest[10:head] != "):" {
			return nil, false
		}
		code := rest[1:5]
		entry[code], rest, ok = cutValue(rest[head:])
	}
	_, dated := entry.Number("ATIM")
	return entry, ok && dated && entry.Type() != "" && strings.TrimSpace(rest) == "]"
}

func cutValue(text string) (value, rest string, ok bool) {
	if !strings.HasPrefix(text, `"`) {
		return strings.Cut(text, "]")
	}
	quoted, err := strconv.QuotedPrefix(text) // a CSTR's escapes are among Go's
	if err != nil {
		return "", "", false
	}
	value, err = strconv.Unquote(quoted)
	rest, ok = strings.CutPrefix(text[len(quoted):], "]")
	return value, rest, ok && err == nil
}

// Read calls visit for each event of a log, plain or gzipped, and counts the lines that hold none.
func Read(log io.Reader, visit func(Entry) error) (skipped int, err error) {
	buffered := bufio.NewReader(log)
	log = buffered
	switch magic, _ := buffered.Peek(2); string(magic) {
	case "\x1f\x8b":
		if log, err = gzip.NewReader(buffered); err != nil {
			return 0, err
		}
	case "\xff\xfe", "\xfe\xff":
		return 0, errors.New("it is UTF-16; an audit log is UTF-8")
	}
	lines := bufio.NewScanner(log)
	lines.Buffer(nil, maxLine)
	for lines.Scan() {
		if entry, ok := Parse(lines.Text()); ok {
			if err := visit(entry); err != nil {
				return skipped, err
			}
		} else if strings.TrimSpace(lines.Text()) != "" {
			skipped++
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return skipped, fmt.Errorf("it has a line of over %d bytes, and so is no audit log", maxLine)
	}
	return skipped, lines.Err()
}
