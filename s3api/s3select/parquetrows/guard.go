package parquetrows

import (
	"encoding/binary"
	"errors"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// maxNesting bounds the depth of Thrift's structures and of the schema.
const maxNesting = 32

// account is the memory of one query's reader. Everything is charged before it is allocated.
type account struct {
	limit      int64
	grow       func(bytes int64) error // asked whenever used passes peak
	used, peak int64
}

// charge changes *held, which is part of the account, to n bytes.
func (a *account) charge(held *int64, n int64) error {
	if n < 0 || n > a.limit-a.used+*held {
		return value.Errorf("OverMaxParquetBlockSize",
			"the footer and one page of each column need more than %d bytes; select fewer columns, write smaller pages, or raise pool.memory", a.limit)
	}
	if a.used, *held = a.used+n-*held, n; a.used <= a.peak {
		return nil
	}
	growth := a.used - a.peak
	a.peak = a.used
	return a.grow(growth)
}

// walker steps over encoded data, and finds whether the counts in it are
// backed by bytes. After a failure it is at the end.
type walker struct {
	rest    []byte
	failed  bool
	objects int64 // elements of Thrift's lists that are structures
}

func (w *walker) fail() { w.rest, w.failed = nil, true }

func (w *walker) take(n uint64) (b []byte) {
	if n > uint64(len(w.rest)) {
		w.fail()
		return nil
	}
	b, w.rest = w.rest[:n:n], w.rest[n:]
	return b
}

func (w *walker) byte() byte {
	if b := w.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (w *walker) varint() uint64 {
	v, n := binary.Uvarint(w.rest)
	if n <= 0 {
		w.fail()
		return 0
	}
	w.rest = w.rest[n:]
	return v
}

// prefixed takes bytes that follow their length.
func (w *walker) prefixed() []byte {
	if b := w.take(4); b != nil {
		return w.take(uint64(binary.LittleEndian.Uint32(b)))
	}
	return nil
}

// The types of Thrift's compact protocol.
const (
	thriftTrue   = 1
	thriftFalse  = 2
	thriftByte   = 3
	thriftI16    = 4
	thriftI32    = 5
	thriftI64    = 6
	thriftDouble = 7
	thriftBinary = 8
	thriftList   = 9
	thriftSet    = 10
	thriftMap    = 11
	thriftStruct = 12
	thriftUUID   = 13
)

func (w *walker) thrift(kind byte, depth int) {
	if depth > maxNesting {
		w.fail()
	}
	switch kind {
	case thriftTrue, thriftFalse, thriftByte:
		w.take(1)
	case thriftI16, thriftI32, thriftI64:
		w.varint()
	case thriftDouble:
		w.take(8)
	case thriftBinary:
		w.take(w.varint())
	case thriftUUID:
		w.take(16)
	case thriftList, thriftSet:
		w.thriftList(depth)
	case thriftMap:
		w.thriftMap(depth)
	case thriftStruct:
		for head := w.byte(); head != 0; head = w.byte() {
			if head>>4 == 0 {
				w.varint()
			}
			if head&15 != thriftTrue && head&15 != thriftFalse { // a field's type is its truth
				w.thrift(head&15, depth+1)
			}
		}
	default:
		w.fail()
	}
}

func (w *walker) thriftList(depth int) {
	head := w.byte()
	n := uint64(head >> 4)
	if n == 15 {
		n = w.varint()
	}
	for ; n > 0 && !w.failed; n-- {
		if w.thrift(head&15, depth+1); head&15 == thriftStruct {
			w.objects++
		}
	}
}

func (w *walker) thriftMap(depth int) {
	n := w.varint()
	if n == 0 {
		return
	}
	for kinds := w.byte(); n > 0 && !w.failed; n-- {
		w.thrift(kinds>>4, depth+1)
		w.thrift(kinds&15, depth+1)
	}
}

var errCounts = errors.New("its counts disagree with its data")

// runsOf returns the prefix of data, in the hybrid of runs and packed bits, that holds n values.
func runsOf(data []byte, width, n int) ([]byte, error) {
	w := walker{rest: data}
	// A last run may be padded, but not by enough to matter to memory.
	const padding = 4096
	for left := n; left > 0 && !w.failed; {
		head := w.varint()
		count := min(head>>1, 1<<32)
		if head&1 == 0 {
			w.take(uint64(width+7) / 8)
		} else {
			w.take(count * uint64(width))
			count *= 8
		}
		if left -= int(count); count == 0 || left < -padding {
			w.fail()
		}
	}
	if w.failed {
		return nil, errCounts
	}
	return data[:len(data)-len(w.rest)], nil
}
