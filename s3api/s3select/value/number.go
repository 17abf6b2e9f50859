package value

import (
	"bytes"
	"cmp"
	"math"
	"strconv"

	"github.com/cockroachdb/apd/v3"
)

// maxNumberLength keeps a long field from costing quadratic time.
const maxNumberLength = 400

// ParseNumber reads an INT; or a DECIMAL, if the text has a point or too many
// digits; or a FLOAT, if it has an exponent.
func ParseNumber(text []byte) (Value, bool) {
	digits := text
	if len(text) > 0 && (text[0] == '-' || text[0] == '+') {
		digits = text[1:]
	}
	var n int64
	count, point := 0, -1
	for i, c := range digits {
		switch {
		case c-'0' <= 9:
			n, count = n*10+int64(c-'0'), count+1
		case c == '.' && point < 0:
			point = i
		case c|0x20 == 'e' && count > 0 && len(text) <= maxNumberLength && bytes.IndexByte(text, '_') < 0:
			f, err := strconv.ParseFloat(string(text), 64)
			return OfFloat(f), err == nil
		default:
			return Value{}, false
		}
	}
	if count == 0 || count > maxNumberLength {
		return Value{}, false
	}
	if count > smallDigits {
		if n, err := strconv.ParseInt(string(text), 10, 64); err == nil {
			return OfInt(n), true
		}
		return parseDecimal(text)
	}
	if text[0] == '-' {
		n = -n
	}
	if point < 0 {
		return OfInt(n), true
	}
	return OfDecimal(n, int32(count-point)), true
}

func parseDecimal(text []byte) (Value, bool) {
	context := decimalContext()
	d, _, err := context.NewFromString(string(text))
	if err != nil || d.Form != apd.Finite {
		return Value{}, false
	}
	return ofLarge(d), true
}

// Number returns v as a number, or as NULL if it is absent or blank.
func (v Value) Number() (Value, error) {
	switch {
	case v.Numeric():
		return v, nil
	case v.Absent():
		return OfNull(), nil
	case v.Textual():
		if n, ok := ParseNumber(v.Bytes()); ok {
			return n, nil
		}
		if text := bytes.TrimSpace(v.Bytes()); len(text) == 0 {
			return OfNull(), nil
		} else if n, ok := ParseNumber(text); ok {
			return n, nil
		}
	}
	return Value{}, v.isNot("a number such as -1234.5")
}

func (v Value) isNot(what string) error {
	if v.Textual() {
		return Errorf("CastFailed", "%.60q is not %s", v.Bytes(), what)
	}
	return Errorf("CastFailed", "%.60s (%s) is not %s", v.Append(nil), v.Kind(), what)
}

// Arithmetic applies one of + - * / %. Dividing INTs drops the remainder.
func Arithmetic(op byte, a, b Value) (_ Value, err error) {
	if a, err = a.Number(); err != nil {
		return Value{}, err
	}
	if b, err = b.Number(); err != nil || a.Absent() || b.Absent() {
		return OfNull(), err
	}
	if (op == '/' || op == '%') && compareNumbers(b, OfInt(0)) == 0 {
		return Value{}, Errorf("DivisionByZero", "division by zero")
	}
	switch max(a.Kind(), b.Kind()) {
	case Int:
		n, ok := integerArithmetic(op, a.n, b.n)
		if !ok {
			return Value{}, Errorf("IntegerOverflow", "%d %c %d doesn't fit an INT; CAST one side AS DECIMAL", a.n, op, b.n)
		}
		return OfInt(n), nil
	case Decimal:
		return decimalArithmetic(op, a, b)
	}
	if a.Kind() == Float && !a.single() || b.Kind() == Float && !b.single() {
		return OfFloat(floatArithmetic(op, a.Float(), b.Float())), nil
	}
	return narrow(floatArithmetic(op, narrow(a.Float()).Float(), narrow(b.Float()).Float())), nil
}

// narrow rounds a number to a FLOAT of 32 bits, unless it is too large or too small for one.
func narrow(f float64) Value {
	rounded := float32(f)
	if math.IsInf(float64(rounded), 0) && !math.IsInf(f, 0) || rounded == 0 && f != 0 {
		return OfFloat(f)
	}
	return OfFloat32(rounded)
}

func integerArithmetic(op byte, a, b int64) (int64, bool) {
	switch op {
	case '+':
		return a + b, (a+b > a) == (b > 0)
	case '-':
		return a - b, (a-b < a) == (b > 0)
	case '*':
		return multiply(a, b)
	case '/':
		return a / b, a != math.MinInt64 || b != -1
	}
	return a % b, true
}

func floatArithmetic(op byte, a, b float64) float64 {
	switch op {
	case '+':
		return a + b
	case '-':
		return a - b
	case '*':
		return a * b
	case '/':
		return a / b
	}
	return math.Mod(a, b)
}

func compareNumbers(a, b Value) int {
	if a.Kind() == Float || b.Kind() == Float {
		if a.single() || b.single() { // 19.99 must find the value that was stored for 19.99
			a, b = narrow(a.Float()), narrow(b.Float())
		}
		return cmp.Compare(a.Float(), b.Float())
	}
	if x, y, _, ok := align(a, b); ok {
		return cmp.Compare(x, y)
	}
	var x, y apd.Decimal
	return a.decimal(&x).Cmp(b.decimal(&y))
}

// Compare orders two values, unless one is absent or NaN. Text is read as the type of
// what it is compared with; two texts are ordered by their code points.
func Compare(a, b Value) (order int, known bool, err error) {
	switch {
	case a.Textual() && b.Textual():
		return bytes.Compare(a.Bytes(), b.Bytes()), true, nil
	case a.Absent() || b.Absent():
		return 0, false, nil
	case a.Textual():
		a, err = a.readAs(b.Kind())
	case b.Textual():
		b, err = b.readAs(a.Kind())
	}
	switch {
	case err != nil || a.Absent() || b.Absent():
		return 0, false, err
	case a.Numeric() && b.Numeric():
		return compareNumbers(a, b), !a.NaN() && !b.NaN(), nil
	case a.Kind() != b.Kind() || a.Kind() == JSON:
		return 0, false, Errorf("InvalidDataType", "%s can't be compared with %s", a.Kind(), b.Kind())
	}
	return cmp.Or(cmp.Compare(a.n, b.n), cmp.Compare(a.fine(), b.fine())), true, nil
}

func (v Value) readAs(kind Kind) (Value, error) {
	if kind == Bool || kind == Timestamp {
		return v.Cast(kind)
	}
	if kind == JSON {
		return v, nil
	}
	return v.Number()
}
