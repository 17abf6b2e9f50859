package value

import (
	"math"
	"math/big"
	"math/bits"
	"strconv"

	"github.com/cockroachdb/apd/v3"
)

const (
	// Digits is the precision of a DECIMAL.
	Digits = 38
	// smallDigits is the most digits, and places, of a decimal that is kept in an integer.
	smallDigits = 18
	maxExponent = 1000
)

func decimalContext() apd.Context {
	return apd.Context{
		Precision: Digits, Rounding: apd.RoundHalfEven,
		MaxExponent: maxExponent, MinExponent: -maxExponent, Traps: apd.DefaultTraps,
	}
}

func powerOfTen(n int32) int64 {
	p := int64(1)
	for range n {
		p *= 10
	}
	return p
}

// OfDecimal returns the DECIMAL that has these digits, so many of them after the point.
func OfDecimal(digits int64, places int32) Value {
	if places < 0 || places > smallDigits {
		return Value{head: uint64(Decimal), large: apd.New(digits, -places)}
	}
	return Value{head: uint64(Decimal) | uint64(-places)<<fineShift, n: digits}
}

// OfBigDecimal is OfDecimal for any number of digits.
func OfBigDecimal(digits *big.Int, places int32) Value {
	return ofLarge(apd.NewWithBigInt(new(apd.BigInt).SetMathBigInt(digits), -places))
}

func ofLarge(d *apd.Decimal) Value {
	if !d.Coeff.IsInt64() {
		return Value{head: uint64(Decimal), large: d}
	}
	if d.Negative {
		return OfDecimal(-d.Coeff.Int64(), -d.Exponent)
	}
	return OfDecimal(d.Coeff.Int64(), -d.Exponent)
}

// decimal returns an INT or a DECIMAL, perhaps in room.
func (v Value) decimal(room *apd.Decimal) *apd.Decimal {
	if v.large != nil {
		return v.large
	}
	return room.SetFinite(v.n, v.fine())
}

func (v Value) appendDecimal(b []byte) []byte {
	if v.large != nil {
		return v.large.Append(b, 'f')
	}
	if v.n < 0 {
		b = append(b, '-')
	}
	unit := uint64(powerOfTen(-v.fine()))
	b = strconv.AppendUint(b, magnitude(v.n)/unit, 10)
	if point := len(b); v.fine() != 0 {
		// The unit's leading 1 keeps the fraction's zeros, and then gives way to the point.
		b = strconv.AppendUint(b, unit+magnitude(v.n)%unit, 10)
		b[point] = '.'
	}
	return b
}

func magnitude(n int64) uint64 {
	if n < 0 {
		return -uint64(n)
	}
	return uint64(n)
}

func multiply(a, b int64) (int64, bool) {
	high, low := bits.Mul64(magnitude(a), magnitude(b))
	return a * b, high == 0 && (low <= math.MaxInt64 || low == 1<<63 && (a < 0) != (b < 0))
}

// align brings two INTs or small DECIMALs to one exponent.
func align(a, b Value) (x, y int64, exponent int32, ok bool) {
	if a.large != nil || b.large != nil {
		return 0, 0, 0, false
	}
	if a.fine() > b.fine() {
		x, ok = multiply(a.n, powerOfTen(a.fine()-b.fine()))
		return x, b.n, b.fine(), ok
	}
	y, ok = multiply(b.n, powerOfTen(b.fine()-a.fine()))
	return a.n, y, a.fine(), ok
}

func decimalArithmetic(op byte, a, b Value) (Value, error) {
	if x, y, exponent, ok := align(a, b); ok && op != '/' {
		if op == '*' {
			x, y, exponent = a.n, b.n, a.fine()+b.fine()
		}
		if n, ok := integerArithmetic(op, x, y); ok {
			return OfDecimal(n, -exponent), nil
		}
	}
	context, result := decimalContext(), new(apd.Decimal)
	x, y := a.decimal(new(apd.Decimal)), b.decimal(new(apd.Decimal))
	var err error
	switch op {
	case '+':
		_, err = context.Add(result, x, y)
	case '-':
		_, err = context.Sub(result, x, y)
	case '*':
		_, err = context.Mul(result, x, y)
	case '%':
		_, err = context.Rem(result, x, y)
	default:
		var condition apd.Condition
		if condition, err = context.Quo(result, x, y); !condition.Inexact() {
			result.Reduce(result)
		}
	}
	if err != nil {
		return Value{}, errDecimalRange()
	}
	return ofLarge(result), nil
}

func errDecimalRange() error {
	return Errorf("NumericOverflow", "a DECIMAL has %d digits and an exponent of at most ±%d", Digits, maxExponent)
}

// Rescale rounds a DECIMAL to so many places, and fails if it then has more than so many digits.
func (v Value) Rescale(digits, places int32) (Value, error) {
	context, result := decimalContext(), new(apd.Decimal)
	context.Precision = uint32(digits)
	if _, err := context.Quantize(result, v.decimal(new(apd.Decimal)), -places); err != nil {
		return Value{}, Errorf("CastFailed", "%s doesn't fit DECIMAL(%d, %d)", v.Append(nil), digits, places)
	}
	return ofLarge(result), nil
}
