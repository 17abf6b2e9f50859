package parquetrows

import (
	"encoding/binary"
	"slices"
)

// maxDeltaBlock is the most values in a block of DELTA_BINARY_PACKED. Writers use 128 to 2,048.
const maxDeltaBlock = 1 << 20

func (w *walker) zigzag() uint64 {
	v := w.varint()
	return v>>1 ^ -(v & 1)
}

// deltas decodes n integers in DELTA_BINARY_PACKED, and calls emit with each.
//
// The sums wrap at 64 bits whatever the column's type, and the caller keeps the low bits that
// it needs. DuckDB and others take the differences of 32-bit values in 64 bits, so that they
// may be wider than 32 bits, which parquet-go's decoder refuses.
func (w *walker) deltas(n int, emit func(uint64)) {
	blockSize, parts, count, sum := w.varint(), w.varint(), w.varint(), w.zigzag()
	if w.failed || count != uint64(n) || blockSize > maxDeltaBlock || parts == 0 || parts > blockSize || blockSize%(8*parts) != 0 {
		w.fail()
		return
	}
	emit(sum)
	partSize := int(blockSize / parts)
	for left := n - 1; left > 0 && !w.failed; {
		least := w.zigzag()
		for _, width := range w.take(parts) {
			if left == 0 { // the widths of unused miniblocks may be anything
				break
			}
			// A writer may leave out the padding at the end of the page.
			used, packed := min(left, partSize), w.take(uint64(min(partSize/8*int(width), len(w.rest))))
			if width > 64 || used*int(width) > 8*len(packed) {
				w.fail()
				return
			}
			for i := range used {
				sum += least + bitsAt(packed, i*int(width), width)
				emit(sum)
			}
			left -= used
		}
	}
}

// bitsAt returns up to 64 bits from an offset in bits, counted from the lowest of each byte.
func bitsAt(packed []byte, offset int, width byte) uint64 {
	b, shift := packed[offset/8:], offset%8
	if len(b) < 9 {
		var padded [9]byte
		copy(padded[:], b)
		b = padded[:]
	}
	return (binary.LittleEndian.Uint64(b)>>shift | uint64(b[8])<<(64-shift)) & (1<<width - 1)
}

func (w *walker) lengths(n int) []int32 {
	lengths := make([]int32, 0, n)
	w.deltas(n, func(v uint64) { lengths = append(lengths, int32(v)) })
	return lengths
}

func (v *values) decodeDeltas(w *walker) {
	v.data = make([]byte, 0, v.count*v.width+4)
	w.deltas(v.count, func(n uint64) { v.data = binary.LittleEndian.AppendUint64(v.data, n)[:len(v.data)+v.width] })
}

// decodeDeltaBytes decodes DELTA_LENGTH_BYTE_ARRAY, or DELTA_BYTE_ARRAY if the values share prefixes.
func (v *values) decodeDeltaBytes(w *walker, sharing bool, reserve func(int64) error) error {
	var prefixes []int32
	if sharing {
		prefixes = w.lengths(v.count)
	} else {
		prefixes = make([]int32, v.count)
	}
	suffixes := w.lengths(v.count)
	if w.failed {
		return errCounts
	}
	total, previous := int64(0), int64(0)
	for i, prefix := range prefixes {
		length := int64(prefix) + int64(suffixes[i])
		if prefix < 0 || suffixes[i] < 0 || int64(prefix) > previous || v.width > 0 && length != int64(v.width) {
			return errCounts
		}
		total, previous = total+length, length
	}
	if err := reserve(total); err != nil {
		return err
	}
	v.data, v.offsets = slices.Grow(v.data, int(total)), append(v.offsets[:0], 0)
	for i, prefix := range prefixes {
		v.data = append(append(v.data, v.data[v.offsets[max(i-1, 0)]:][:prefix]...), w.take(uint64(suffixes[i]))...)
		if v.offsets = append(v.offsets, uint32(len(v.data))); w.failed {
			return errCounts
		}
	}
	return nil
}
