// Package value holds the values of Select's SQL, and their arithmetic,
// comparison and conversion. None of that allocates, short of decimals with
// more than 18 digits.
package value

import (
	"fmt"
	"math"
	"strconv"

	"github.com/cockroachdb/apd/v3"
)

// Kind is the type of a value.
type Kind uint8

// The kinds. Int, Decimal and Float are in the order in which numbers widen.
const (
	Missing Kind = iota // an attribute or a column that the record lacks
	Null
	Bool
	Int
	Decimal
	Float
	Timestamp
	String
	Untyped // a CSV field: a string, which MIN and MAX take as a number
	JSON    // an object or an array, as its text
)

func (k Kind) String() string {
	return [...]string{"MISSING", "NULL", "BOOL", "INT", "DECIMAL", "FLOAT", "TIMESTAMP", "STRING", "STRING", "a JSON structure"}[k]
}

// Value is immutable, but its bytes belong to whoever made it.
type Value struct {
	kind     Kind
	dateOnly bool
	zone     int16 // minutes east of UTC
	fine     int32 // a timestamp's nanoseconds, or the exponent of a small decimal
	n        int64 // an integer, a float's bits, Unix seconds, or the digits of a small decimal
	bytes    []byte
	large    *apd.Decimal
}

// OfNull returns NULL. The zero Value is MISSING.
func OfNull() Value { return Value{kind: Null} }

// OfBool returns a BOOL.
func OfBool(b bool) Value {
	if b {
		return Value{kind: Bool, n: 1}
	}
	return Value{kind: Bool}
}

// OfInt returns an INT.
func OfInt(n int64) Value { return Value{kind: Int, n: n} }

// OfFloat returns a FLOAT.
func OfFloat(f float64) Value { return Value{kind: Float, n: int64(math.Float64bits(f))} }

// OfText returns a String, Untyped or JSON value that aliases text, which is UTF-8.
func OfText(kind Kind, text []byte) Value { return Value{kind: kind, bytes: text} }

// Kind returns the value's type.
func (v Value) Kind() Kind { return v.kind }

// Absent reports NULL and MISSING.
func (v Value) Absent() bool { return v.kind <= Null }

// Numeric reports INT, DECIMAL and FLOAT.
func (v Value) Numeric() bool { return v.kind >= Int && v.kind <= Float }

// NaN reports a FLOAT that is not a number.
func (v Value) NaN() bool { return v.kind == Float && math.IsNaN(v.Float()) }

// Textual reports String and Untyped.
func (v Value) Textual() bool { return v.kind == String || v.kind == Untyped }

// Is reports whether v is the given BOOL.
func (v Value) Is(b bool) bool { return v.kind == Bool && (v.n != 0) == b }

// Int returns an INT's value.
func (v Value) Int() int64 { return v.n }

// Bytes returns the text of a String, Untyped or JSON value.
func (v Value) Bytes() []byte { return v.bytes }

// Float returns a number as the nearest float.
func (v Value) Float() float64 {
	switch {
	case v.kind == Float:
		return math.Float64frombits(uint64(v.n))
	case v.kind == Int:
		return float64(v.n)
	case v.large == nil && v.n < 1<<53 && v.n > -1<<53:
		return float64(v.n) / float64(powerOfTen(-v.fine)) // both are exact, so it is rounded once
	}
	f, _ := v.decimal(new(apd.Decimal)).Float64() // out of range is infinite
	return f
}

// Append appends the value as text. NULL and MISSING have none.
func (v Value) Append(b []byte) []byte {
	switch v.kind {
	case Bool:
		return strconv.AppendBool(b, v.n != 0)
	case Int:
		return strconv.AppendInt(b, v.n, 10)
	case Decimal:
		return v.appendDecimal(b)
	case Float:
		if f := math.Abs(v.Float()); f != 0 && (f < 1e-6 || f >= 1e21) {
			return strconv.AppendFloat(b, v.Float(), 'e', -1, 64)
		}
		return strconv.AppendFloat(b, v.Float(), 'f', -1, 64)
	case Timestamp:
		return v.appendTimestamp(b)
	}
	return append(b, v.bytes...)
}

// Error is a failure of a query that is the client's to mend. Its code is Amazon's.
type Error struct{ Code, Message string }

// Errorf returns an Error.
func Errorf(code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }
