package parquetrows

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/encoding/delta"
	"github.com/parquet-go/parquet-go/encoding/rle"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

// decompressor keeps the state of codecs between pages.
type decompressor struct {
	gzip gzip.Reader
	zstd *zstd.Decoder
}

// decompress fills dst exactly, and never takes more memory for what src claims.
func (d *decompressor) decompress(codec format.CompressionCodec, dst, src []byte) (err error) {
	var n int
	switch codec {
	case format.Snappy:
		if n, err = s2.DecodedLen(src); n == len(dst) && err == nil {
			_, err = s2.Decode(dst, src)
		}
	case format.Gzip:
		if err = d.gzip.Reset(bytes.NewReader(src)); err == nil {
			err = readExactly(&d.gzip, dst)
		}
		return err
	case format.Brotli:
		return readExactly(brotli.NewReader(bytes.NewReader(src)), dst)
	case format.Lz4Raw:
		n, err = lz4.UncompressBlock(src, dst)
	case format.Zstd:
		if d.zstd == nil {
			if d.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true)); err != nil {
				return err
			}
		}
		var out []byte
		out, err = d.zstd.DecodeAll(src, dst[:0:len(dst)])
		n = copy(dst, out)
	default:
		return fmt.Errorf("the compression %s is not supported", codec)
	}
	if err == nil && n != len(dst) {
		return errCounts
	}
	return err
}

// readExactly reads on to the end, where a checksum is verified.
func readExactly(r io.Reader, dst []byte) error {
	if _, err := io.ReadFull(r, dst); err != nil {
		return err
	}
	if _, err := io.ReadFull(r, make([]byte, 1)); err == nil {
		return errCounts
	} else if err != io.EOF {
		return err
	}
	return nil
}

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
		err = v.decodeDeltas(&w)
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

func (w *walker) lengths(n int) ([]int32, error) {
	data := w.rest
	if w.deltas(n, 32); w.failed {
		return nil, errCounts
	}
	return new(delta.BinaryPackedEncoding).DecodeInt32(nil, data)
}

func (v *values) decodeDeltas(w *walker) error {
	if v.width == 4 {
		numbers, err := w.lengths(v.count)
		if err == nil {
			v.data, err = binary.Append(nil, binary.LittleEndian, numbers)
		}
		return err
	}
	data := w.rest
	if w.deltas(v.count, 64); w.failed {
		return errCounts
	}
	numbers, err := new(delta.BinaryPackedEncoding).DecodeInt64(nil, data)
	if err == nil {
		v.data, err = binary.Append(nil, binary.LittleEndian, numbers)
	}
	return err
}

func (v *values) decodeDeltaBytes(w *walker, sharing bool, reserve func(int64) error) (err error) {
	prefixes := make([]int32, v.count)
	if sharing {
		if prefixes, err = w.lengths(v.count); err != nil {
			return err
		}
	}
	suffixes, err := w.lengths(v.count)
	if err != nil {
		return err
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
