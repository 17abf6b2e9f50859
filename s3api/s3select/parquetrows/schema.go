package parquetrows

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/parquet-go/parquet-go/deprecated"
	"github.com/parquet-go/parquet-go/format"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// maxNameLength bounds a name with those of the structures around it, which the file holds only once.
const maxNameLength = 64 << 10

// leafCost is the memory of a leaf, and pathCost that of each step of its path.
const leafCost, pathCost = 192, 32

// leaf is a column of the schema.
type leaf struct {
	*format.SchemaElement
	index      int // among a row group's columns
	path       []string
	nameLength int  // of the path with its dots
	defined    byte // the level of a value that isn't null
	repeated   bool
	width      int // of a value; zero if it varies
	// convert is nil for a type that Select doesn't have. A string is good until its next call.
	convert func([]byte) (value.Value, error)
}

func (l *leaf) name() string { return strings.Join(l.path, ".") }

// addLeaves flattens the children of the first element, and returns the elements after them.
func (r *reader) addLeaves(elements []format.SchemaElement, parent leaf) (_ []format.SchemaElement, err error) {
	children, elements := elements[0].NumChildren.V, elements[1:]
	for range children {
		if len(elements) == 0 || len(parent.path) == maxNesting {
			return nil, errors.New("the schema is cut short or nests too deeply")
		}
		if err := r.charge(new(int64), leafCost+pathCost*int64(len(parent.path)+1)); err != nil {
			return nil, err
		}
		l := parent
		l.SchemaElement, l.index = &elements[0], len(r.leaves)
		l.path, l.nameLength = append(slices.Clip(l.path), l.Name), l.nameLength+min(len(l.path), 1)+len(l.Name)
		if l.nameLength > maxNameLength {
			return nil, fmt.Errorf("a column's name is longer than %d bytes", maxNameLength)
		}
		if l.RepetitionType.V != format.Required {
			l.defined, l.repeated = l.defined+1, l.repeated || l.RepetitionType.V == format.Repeated
		}
		if l.NumChildren.V > 0 || !l.Type.Valid {
			if elements, err = r.addLeaves(elements, l); err != nil {
				return nil, err
			}
			continue
		}
		l.describe()
		r.leaves, elements = append(r.leaves, &l), elements[1:]
	}
	return elements, nil
}

// logical returns the leaf's logical type, which older files give as a converted type.
func (l *leaf) logical() format.LogicalTypeValue {
	if l.LogicalType.Value != nil || !l.ConvertedType.Valid {
		return l.LogicalType.Value
	}
	switch l.ConvertedType.V {
	case deprecated.Decimal:
		return &format.DecimalType{Scale: l.Scale.V}
	case deprecated.Date:
		return &format.DateType{}
	case deprecated.TimestampMillis:
		return &format.TimestampType{Unit: format.TimeUnit{Value: &format.MilliSeconds{}}}
	case deprecated.TimestampMicros:
		return &format.TimestampType{Unit: format.TimeUnit{Value: &format.MicroSeconds{}}}
	case deprecated.Uint8, deprecated.Uint16, deprecated.Uint32, deprecated.Uint64:
		return &format.IntType{}
	case deprecated.Interval, deprecated.Bson, deprecated.TimeMillis, deprecated.TimeMicros:
		return &format.TimeType{} // none of them is supported
	}
	return nil
}

func (l *leaf) describe() {
	physical := l.Type.V
	l.width = map[format.Type]int{
		format.Boolean: 1, format.Int32: 4, format.Float: 4, format.Int64: 8, format.Double: 8, format.Int96: 12,
		format.FixedLenByteArray: int(l.TypeLength.V),
	}[physical]
	if l.repeated || l.width > sql.MaxRecordBytes || l.width <= 0 && physical != format.ByteArray {
		return
	}
	integer := physical == format.Int32 || physical == format.Int64
	switch t := l.logical().(type) {
	case nil, *format.StringType, *format.EnumType, *format.JsonType, *format.NullType:
		l.convert = physicalConverter(physical)
	case *format.DecimalType:
		if t.Scale >= 0 && t.Scale <= 2*value.Digits {
			l.convert = decimalConverter(integer, t.Scale)
		}
	case *format.IntType, *format.DateType, *format.TimestampType:
		if integer {
			l.convert = integerConverter(t)
		}
	}
}

func always(convert func([]byte) value.Value) func([]byte) (value.Value, error) {
	return func(b []byte) (value.Value, error) { return convert(b), nil }
}

func signed(b []byte) int64 {
	if len(b) == 4 {
		return int64(int32(binary.LittleEndian.Uint32(b)))
	}
	return int64(binary.LittleEndian.Uint64(b))
}

func instant(seconds, nanoseconds int64) value.Value {
	return value.OfTimestamp(time.Unix(seconds, nanoseconds), 0, false)
}

func physicalConverter(physical format.Type) func([]byte) (value.Value, error) {
	const julianEpoch = 2440588
	switch physical {
	case format.Boolean:
		return always(func(b []byte) value.Value { return value.OfBool(b[0] != 0) })
	case format.Int32, format.Int64:
		return always(func(b []byte) value.Value { return value.OfInt(signed(b)) })
	case format.Float:
		return always(func(b []byte) value.Value { return value.OfFloat32(math.Float32frombits(uint32(signed(b)))) })
	case format.Double:
		return always(func(b []byte) value.Value { return value.OfFloat(math.Float64frombits(uint64(signed(b)))) })
	case format.Int96:
		return always(func(b []byte) value.Value { return instant((signed(b[8:])-julianEpoch)*86400, signed(b[:8])) })
	}
	var text []byte
	return func(b []byte) (value.Value, error) {
		if text = b; !utf8.Valid(b) {
			return value.Value{}, value.Errorf("InvalidTextEncoding", "a value is binary, or text that is not UTF-8")
		}
		return value.OfText(value.String, &text), nil
	}
}

func integerConverter(logical format.LogicalTypeValue) func([]byte) (value.Value, error) {
	switch t := logical.(type) {
	case *format.DateType:
		return always(func(b []byte) value.Value { return value.OfTimestamp(time.Unix(signed(b)*86400, 0), 0, true) })
	case *format.TimestampType:
		perSecond := int64(1e9)
		switch t.Unit.Value.(type) {
		case *format.MilliSeconds:
			perSecond = 1e3
		case *format.MicroSeconds:
			perSecond = 1e6
		}
		return always(func(b []byte) value.Value { return instant(signed(b)/perSecond, signed(b)%perSecond*(1e9/perSecond)) })
	case *format.IntType:
		if !t.IsSigned {
			return always(unsigned)
		}
	}
	return physicalConverter(format.Int64)
}

func unsigned(b []byte) value.Value {
	n := signed(b)
	if len(b) == 4 {
		return value.OfInt(int64(uint32(n)))
	} else if n >= 0 {
		return value.OfInt(n)
	}
	return value.OfBigDecimal(new(big.Int).SetUint64(uint64(n)), 0)
}

func decimalConverter(integer bool, places int32) func([]byte) (value.Value, error) {
	if integer {
		return always(func(b []byte) value.Value { return value.OfDecimal(signed(b), places) })
	}
	return func(b []byte) (value.Value, error) {
		if len(b) == 0 || len(b) > 32 {
			return value.Value{}, errors.New("a decimal has no bytes, or more than 32")
		}
		n, fits := int64(int8(b[0])), true
		for _, c := range b[1:] {
			n, fits = n<<8|int64(c), fits && n<<8>>8 == n
		}
		if fits {
			return value.OfDecimal(n, places), nil
		}
		digits := new(big.Int).SetBytes(b)
		if b[0] >= 0x80 {
			digits.Sub(digits, new(big.Int).Lsh(big.NewInt(1), uint(8*len(b))))
		}
		return value.OfBigDecimal(digits, places), nil
	}
}

// bounds returns the range of a column's values in a row group, as far as its statistics can be trusted.
func (l *leaf) bounds(s *statistics) (r sql.Range) {
	low, high := s.MinValue, s.MaxValue
	if l.width > 0 && (len(low) != l.width || len(high) != l.width) || low == nil || high == nil || l.Type.V == format.Int96 {
		return r
	}
	// An end that doesn't convert stays absent.
	if r.Min, _ = l.convert(low); r.Min.Textual() {
		r.Min = value.OfText(value.String, &low)
	}
	r.Max, _ = l.convert(high)
	return r
}
