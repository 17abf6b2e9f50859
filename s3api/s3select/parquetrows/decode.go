package parquetrows

import (
	"fmt"

	"github.com/parquet-go/parquet-go/encoding/rle"
	"github.com/parquet-go/parquet-go/format"
)

func decodeLevels(dst, data []byte, width, n int) ([]byte, error) {
	data, err := runsOf(data, width, n)
	if err != nil {
		return nil, err
	}
	return (&rle.Encoding{BitWidth: width}).DecodeLevels(dst, data)
}

// values are those of a page, each as PLAIN spells it. A boolean takes a byte.
type values struct {
	data    []byte
	width   int
	offsets []uint32 // in place of a width
	count   int
}

func (v *values) at(i int) []byte {
	if v.width == 0 {
		return v.data[v.offsets[i]:v.offsets[i+1]]
	}
	return v.data[i*v.width:][:v.width]
}

// decode takes n values from data, which it may keep or overwrite. reserve is
// asked for any memory beyond a small multiple of n and of the data.
func (v *values) decode(l *leaf, encoding format.Encoding, data []byte, n int, reserve func(int64) error) (err error) {
	v.width, v.count, v.data = l.width, n, nil
	w := walker{rest: data}
	switch physical := l.Type.V; {
	case n == 0:
	case encoding == format.Plain:
		v.decodePlain(physical, &w)
	case encoding == format.RLE && physical == format.Boolean:
		v.data, err = decodeLevels(nil, w.prefixed(), 1, n)
	case encoding == format.ByteStreamSplit && v.width > 0:
		streams := w.take(uint64(n * v.width))
		v.data = make([]byte, len(streams))
		for i, b := range streams {
			v.data[i%n*v.width+i/n] = b
		}
	case encoding == format.DeltaBinaryPacked && (physical == format.Int32 || physical == format.Int64):
		v.decodeDeltas(&w)
	case encoding == format.DeltaLengthByteArray || encoding == format.DeltaByteArray:
		err = v.decodeDeltaBytes(&w, encoding == format.DeltaByteArray, reserve)
	default:
		err = fmt.Errorf("the encoding %s of %s is not supported", encoding, physical)
	}
	if w.failed {
		return errCounts
	}
	return err
}

func (v *values) decodePlain(physical format.Type, w *walker) {
	switch physical {
	case format.Boolean:
		for _, bits := range w.take(uint64(v.count+7) / 8) {
			for i := range 8 {
				v.data = append(v.data, bits>>i&1)
			}
		}
	case format.ByteArray:
		v.data, v.offsets = w.rest[:0], append(v.offsets[:0], 0)
		for i := 0; i < v.count && !w.failed; i++ {
			v.data = append(v.data, w.prefixed()...)
			v.offsets = append(v.offsets, uint32(len(v.data)))
		}
	default:
		v.data = w.take(uint64(v.count * v.width))
	}
}
