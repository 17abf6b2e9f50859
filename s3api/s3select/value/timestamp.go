package value

import (
	"bytes"
	"time"
)

// OfTimestamp returns the TIMESTAMP whose clock reads wall, a time in UTC, in
// the zone so many minutes east. One that is dateOnly is written without a time.
func OfTimestamp(wall time.Time, zone int, dateOnly bool) Value {
	head := uint64(Timestamp) | uint64(uint16(zone))<<zoneShift | uint64(wall.Nanosecond())<<fineShift
	if dateOnly {
		head |= 1 << dateOnlyShift
	}
	return Value{head: head, n: wall.Unix() - int64(zone)*60}
}

// Clock returns what OfTimestamp was given.
func (v Value) Clock() (wall time.Time, zone int, dateOnly bool) {
	zone = int(int16(v.head >> zoneShift))
	return time.Unix(v.n+int64(zone)*60, int64(v.fine())).UTC(), zone, v.head>>dateOnlyShift&1 != 0
}

func (v Value) appendTimestamp(b []byte) []byte {
	wall, zone, dateOnly := v.Clock()
	if dateOnly {
		return wall.AppendFormat(b, time.DateOnly)
	}
	if b = wall.AppendFormat(b, "2006-01-02T15:04:05.999999999"); zone == 0 {
		return append(b, 'Z')
	}
	return AppendZone(b, zone, ":")
}

// AppendZone appends a sign, hours, the separator and minutes.
func AppendZone(b []byte, zone int, separator string) []byte {
	sign := byte('+')
	if zone < 0 {
		sign, zone = '-', -zone
	}
	b = append(append(b, sign, byte('0'+zone/600), byte('0'+zone/60%10)), separator...)
	return append(b, byte('0'+zone%60/10), byte('0'+zone%10))
}

type timeText struct {
	rest   []byte
	failed bool
}

func (t *timeText) skip(c byte) bool {
	found := len(t.rest) > 0 && t.rest[0] == c
	if found {
		t.rest = t.rest[1:]
	}
	return found
}

func (t *timeText) atDigit() bool { return len(t.rest) > 0 && t.rest[0]-'0' <= 9 }

// number reads exactly so many digits, which may come to at most limit.
func (t *timeText) number(digits, limit int) (n int) {
	for range digits {
		if !t.atDigit() {
			t.failed = true
			return 0
		}
		n, t.rest = n*10+int(t.rest[0]-'0'), t.rest[1:]
	}
	t.failed = t.failed || n > limit
	return n
}

// optional reads two digits, with or without their separator.
func (t *timeText) optional(separator byte, limit, fallback int) int {
	if t.skip(separator) || t.atDigit() {
		return t.number(2, limit)
	}
	return fallback
}

// parseTimestamp reads ISO 8601 and Amazon's short forms, such as 2007T. Without a zone it is UTC.
func parseTimestamp(text []byte) (Value, bool) {
	t := timeText{rest: text}
	year, month, day := t.number(4, 9999), t.optional('-', 12, 1), t.optional('-', 31, 1)
	dateLength := len(text) - len(t.rest)
	wall := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	// A bare 2007 or 200704 is more likely a number in the wrong column.
	if month == 0 || wall.Day() != day || len(t.rest) == 0 && dateLength < 7 {
		return Value{}, false
	}
	if marked := t.skip('T') || t.skip(' '); len(t.rest) == 0 || !marked {
		return OfTimestamp(wall, 0, true), !t.failed && len(t.rest) == 0
	}
	seconds := t.number(2, 23)*3600 + t.optional(':', 59, 0)*60 + t.optional(':', 59, 0)
	since := time.Duration(seconds) * time.Second
	if t.skip('.') {
		t.failed = t.failed || !t.atDigit()
		for unit := time.Second / 10; t.atDigit(); unit /= 10 {
			since += unit * time.Duration(t.number(1, 9))
		}
	}
	zone := 0
	t.rest = bytes.TrimLeft(t.rest, " ")
	if west := t.skip('-'); west || t.skip('+') {
		if zone = t.number(2, 23)*60 + t.optional(':', 59, 0); west {
			zone = -zone
		}
	} else {
		t.skip('Z')
	}
	return OfTimestamp(wall.Add(since), zone, false), !t.failed && len(t.rest) == 0
}
