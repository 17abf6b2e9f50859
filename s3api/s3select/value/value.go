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

// Value is immutable, but its text belongs to whoever made it. It has four
// words, the most that the compiler keeps in registers: with more, queries spend
// most of their time copying values.
type Value struct {
	head  uint64 // the Kind; and then dateOnly, single, the zone and fine at their shifts
	n     int64  // an integer, a float's bits, Unix seconds, or the digits of a small decimal
	text  *[]byte
	large *apd.Decimal
}

const dateOnlyShift, singleShift, zoneShift, fineShift = 8, 9, 16, 32

// fine returns a timestamp's nanoseconds, or the exponent of a small decimal.
func (v Value) fine() int32 { return int32(v.head >> fineShift) }

// OfNull returns NULL. The zero Value is MISSING.
func OfNull() Value { return Value{head: uint64(Null)} }

// OfBool returns a BOOL.
func OfBool(b bool) Value {
	if b {
		return Value{head: uint64(Bool), n: 1}
	}
	return Value{head: uint64(Bool)}
}

// OfInt returns an INT.
func OfInt(n int64) Value { return Value{head: uint64(Int), n: n} }

// OfFloat returns a FLOAT.
func OfFloat(f float64) Value { return Value{head: uint64(Float), n: int64(math.Float64bits(f))} }

// OfFloat32 returns a FLOAT of 32 bits. It is compared, computed with and written at that precision.
func OfFloat32(f float32) Value {
	v := OfFloat(float64(f))
	v.head |= 1 << singleShift
	return v
}

// single reports a FLOAT of 32 bits.
func (v Value) single() bool { return v.head == uint64(Float)|1<<singleShift }

// Float64 returns a FLOAT of 32 bits as the same number in 64, and any other value as it is.
func (v Value) Float64() Value {
	if v.single() {
		return OfFloat(v.Float())
	}
	return v
}

// OfText returns a String, Untyped or JSON value that is whatever UTF-8 text points to.
func OfText(kind Kind, text *[]byte) Value { return Value{head: uint64(kind), text: text} }

// Texts gives OfText something to point to without allocating.
type Texts [][]byte

// Of returns a value that aliases text, and is good until Reset.
func (t *Texts) Of(kind Kind, text []byte) Value {
	*t = append(*t, text)
	return OfText(kind, &(*t)[len(*t)-1])
}

// Reset ends the life of all that Of has returned.
func (t *Texts) Reset() { *t = (*t)[:0] }

// Kind returns the value's type.
func (v Value) Kind() Kind { return Kind(v.head) }

// Absent reports NULL and MISSING.
func (v Value) Absent() bool { return v.Kind() <= Null }

// Numeric reports INT, DECIMAL and FLOAT.
func (v Value) Numeric() bool { return v.Kind() >= Int && v.Kind() <= Float }

// NaN reports a FLOAT that is not a number.
func (v Value) NaN() bool { return v.Kind() == Float && math.IsNaN(v.Float()) }

// Textual reports String and Untyped.
func (v Value) Textual() bool { return v.Kind() == String || v.Kind() == Untyped }

// Is reports whether v is the given BOOL.
func (v Value) Is(b bool) bool { return v.Kind() == Bool && (v.n != 0) == b }

// Int returns an INT's value.
func (v Value) Int() int64 { return v.n }

// Bytes returns the text of a String, Untyped or JSON value.
func (v Value) Bytes() []byte {
	if v.text == nil {
		return nil
	}
	return *v.text
}

// Float returns a number as the nearest float.
func (v Value) Float() float64 {
	switch {
	case v.Kind() == Float:
		return math.Float64frombits(uint64(v.n))
	case v.Kind() == Int:
		return float64(v.n)
	case v.large == nil && v.n < 1<<53 && v.n > -1<<53:
		return float64(v.n) / float64(powerOfTen(-v.fine())) // both are exact, so it is rounded once
	}
	f, _ := v.decimal(new(apd.Decimal)).Float64() // out of range is infinite
	return f
}

// Append appends the value as text. NULL and MISSING have none.
func (v Value) Append(b []byte) []byte {
	switch v.Kind() {
	case Bool:
		return strconv.AppendBool(b, v.n != 0)
	case Int:
		return strconv.AppendInt(b, v.n, 10)
	case Decimal:
		return v.appendDecimal(b)
	case Float:
		bits, least := 64, 1e-6
		if v.single() {
			bits, least = 32, float64(float32(least))
		}
		if f := math.Abs(v.Float()); f != 0 && (f < least || f >= 1e21) {
			return strconv.AppendFloat(b, v.Float(), 'e', -1, bits)
		}
		return strconv.AppendFloat(b, v.Float(), 'f', -1, bits)
	case Timestamp:
		return v.appendTimestamp(b)
	}
	return append(b, v.Bytes()...)
}

// Error is a failure of a query that is the client's to mend. Its code is Amazon's.
type Error struct{ Code, Message string }

// Errorf returns an Error.
func Errorf(code, format string, args ...any) error {
	return &Error{code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message }
