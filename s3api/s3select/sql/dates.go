package sql

import (
	"bytes"
	"strconv"
	"time"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

const dateParts = "YEAR MONTH DAY HOUR MINUTE SECOND"

// unitOf returns a part's length in months or else in seconds.
func unitOf(part string) (months, seconds int64) {
	return map[string]int64{"YEAR": 12, "MONTH": 1}[part], map[string]int64{"DAY": 86400, "HOUR": 3600, "MINUTE": 60, "SECOND": 1}[part]
}

// addMonths stops at the end of a shorter month.
func addMonths(t time.Time, n int64) time.Time {
	later := t.AddDate(0, int(n), 0)
	if later.Day() != t.Day() {
		return later.AddDate(0, 0, -later.Day())
	}
	return later
}

func dateAdd(part string) function {
	months, seconds := unitOf(part)
	const span = 10_000 * 366 * 86400 // more than any sum can use, and too little to overflow
	return func(e *env, v []value.Value) value.Value {
		n := max(min(v[0].Int(), span/max(seconds, months*28*86400)), -span/max(seconds, months*28*86400))
		wall, zone, dateOnly := v[1].Clock()
		wall = addMonths(time.Unix(wall.Unix()+n*seconds, int64(wall.Nanosecond())).UTC(), n*months)
		if wall.Year() < 1 || wall.Year() > 9999 {
			return e.fail(value.Errorf("EvaluatorInvalidArguments", "DATE_ADD leaves the years 1 to 9999"))
		}
		return value.OfTimestamp(wall, zone, dateOnly && seconds%86400 == 0)
	}
}

// dateDiff counts whole parts, on the clock of the first timestamp.
func dateDiff(part string) function {
	months, seconds := unitOf(part)
	return func(_ *env, v []value.Value) value.Value {
		from, zone, _ := v[0].Clock()
		to, otherZone, _ := v[1].Clock()
		sign := int64(1)
		if to = to.Add(time.Duration(zone-otherZone) * time.Minute); to.Before(from) {
			from, to, sign = to, from, -1
		}
		if months == 0 {
			return value.OfInt(sign * ((to.Add(-time.Duration(from.Nanosecond())).Unix() - from.Unix()) / seconds))
		}
		n := int64((to.Year()-from.Year())*12 + int(to.Month()-from.Month()))
		if addMonths(from, n).After(to) {
			n--
		}
		return value.OfInt(sign * (n / months))
	}
}

func extract(part string) function {
	i := map[string]int{"MONTH": 1, "DAY": 2, "HOUR": 3, "MINUTE": 4, "SECOND": 5, "TIMEZONE_HOUR": 6, "TIMEZONE_MINUTE": 7}[part]
	return func(_ *env, v []value.Value) value.Value {
		t, zone, _ := v[0].Clock()
		year, month, day := t.Date()
		return value.OfInt(int64([...]int{year, int(month), day, t.Hour(), t.Minute(), t.Second(), zone / 60, zone % 60}[i]))
	}
}

// formatTimestamp is TO_STRING.
func formatTimestamp(e *env, v []value.Value) value.Value {
	layout := e.text(v[1])
	if err := checkPattern(layout); err != nil {
		return e.fail(err)
	}
	t, zone, _ := v[0].Clock()
	out, quoted := e.scratch, false
	for len(layout) > 0 {
		c, n := layout[0], 1
		switch {
		case bytes.HasPrefix(layout, []byte("''")):
			out, n = append(out, c), 2
		case c == '\'':
			quoted = !quoted
		case quoted || c == 'T' || c|0x20 < 'a' || c|0x20 > 'z':
			out = append(out, c)
		default:
			for n < len(layout) && layout[n] == c {
				n++
			}
			if out = appendDateField(out, t, zone, c, n); out == nil {
				return e.fail(value.Errorf("EvaluatorInvalidTimestampFormatPatternSymbol",
					"TO_STRING has no field %q; put literal letters in single quotes", layout[:n]))
			}
		}
		layout = layout[n:]
	}
	return e.keep(out)
}

// appendDateField returns nil if n of these letters make no field.
func appendDateField(b []byte, t time.Time, zone int, letter byte, n int) []byte {
	switch {
	case letter == 'y' && n == 2:
		return appendPadded(b, t.Year()%100, n)
	case letter == 'M' && n >= 3 && n <= 5:
		name := t.Month().String()
		return append(b, name[:[...]int{3, len(name), 1}[n-3]]...)
	case letter == 'a' && n == 1:
		return t.AppendFormat(b, "PM")
	case letter == 'S' && n <= 9:
		return appendPadded(b, t.Nanosecond(), 9)[:len(b)+n]
	case letter|0x20 == 'x' && n <= 5:
		return appendOffset(b, zone, letter == 'X', n)
	case letter == 'y':
		return appendPadded(b, t.Year(), n)
	case letter == 'n':
		return appendPadded(b, t.Nanosecond(), n)
	}
	if i := bytes.IndexByte([]byte("MdhHms"), letter); i >= 0 && n <= 2 {
		return appendPadded(b, [...]int{int(t.Month()), t.Day(), (t.Hour()+11)%12 + 1, t.Hour(), t.Minute(), t.Second()}[i], n)
	}
	return nil
}

func appendOffset(b []byte, zone int, zulu bool, letters int) []byte {
	switch {
	case zulu && zone == 0:
		return append(b, 'Z')
	case letters == 3 || letters == 5:
		return value.AppendZone(b, zone, ":")
	case letters == 1 && zone%60 == 0:
		return value.AppendZone(b, zone, "")[:len(b)+3]
	}
	return value.AppendZone(b, zone, "")
}

func appendPadded(b []byte, n, width int) []byte {
	var room [20]byte
	digits := strconv.AppendInt(room[:0], int64(n), 10)
	for range width - len(digits) {
		b = append(b, '0')
	}
	return append(b, digits...)
}
