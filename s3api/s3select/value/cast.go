package value

import (
	"bytes"
	"math"
	"strconv"

	"github.com/cockroachdb/apd/v3"
)

// Cast converts v to Bool, Int, Decimal, Float or Timestamp. Blank text becomes NULL.
func (v Value) Cast(to Kind) (Value, error) {
	switch {
	case v.Kind() == to:
		return v, nil
	case v.Absent():
		return OfNull(), nil
	case to == Bool || to == Timestamp:
		return v.castToWord(to)
	case v.Kind() == Bool:
		v = OfInt(v.n)
	}
	n, err := v.Number()
	if err != nil && to == Float {
		if f, _ := strconv.ParseFloat(string(bytes.TrimSpace(v.Bytes())), 64); math.IsNaN(f) || math.IsInf(f, 0) {
			return OfFloat(f), nil
		}
	}
	switch {
	case err != nil || n.Kind() == to || n.Absent():
		return n, err
	case to == Float:
		return OfFloat(n.Float()), nil
	case to == Int:
		return n.truncate()
	case n.Kind() == Int:
		return OfDecimal(n.n, 0), nil
	}
	if d, ok := parseDecimal(bytes.TrimSpace(v.Append(nil))); ok {
		return d, nil
	}
	return Value{}, v.isNot("in the range of a DECIMAL")
}

func (v Value) castToWord(to Kind) (Value, error) {
	text := bytes.TrimSpace(v.Bytes())
	switch {
	case v.Textual() && len(text) == 0:
		return OfNull(), nil
	case to == Timestamp:
		if t, ok := parseTimestamp(text); ok && v.Textual() {
			return t, nil
		}
		return Value{}, v.isNot("a timestamp such as 2026-01-31 or 2026-01-31T03:50:47Z")
	case bytes.EqualFold(text, []byte("true")) || bytes.EqualFold(text, []byte("false")):
		return OfBool(text[0]|0x20 == 't'), nil
	}
	n, err := v.Number()
	if err != nil {
		return Value{}, v.isNot("true, false or a number")
	}
	return OfBool(compareNumbers(n, OfInt(0)) != 0), nil
}

// truncate drops the fraction of a DECIMAL or a FLOAT.
func (v Value) truncate() (Value, error) {
	switch {
	case v.Kind() == Float:
		if f := v.Float(); f >= math.MinInt64 && f < -math.MinInt64 {
			return OfInt(int64(f)), nil
		}
	case v.large == nil:
		return OfInt(v.n / powerOfTen(-v.fine())), nil
	default:
		var whole apd.Decimal
		v.large.Modf(&whole, nil)
		if n, err := whole.Int64(); err == nil {
			return OfInt(n), nil
		}
	}
	return Value{}, v.isNot("in the range of an INT")
}
