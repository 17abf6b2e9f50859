package parquetrows

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

const (
	// lz4FrameCost is the most memory that an LZ4 frame can ask for: two blocks of 4 MiB, and a window.
	lz4FrameCost = 9 << 20
	// lz4FrameMagic starts the format of the lz4 command.
	lz4FrameMagic = "\x04\x22\x4d\x18"
)

// decompressor keeps the state of codecs between pages.
type decompressor struct {
	gzip gzip.Reader
	zstd *zstd.Decoder
}

// decompress fills dst exactly, and never takes more memory for what src claims.
func (r *reader) decompress(codec format.CompressionCodec, dst, src []byte) (err error) {
	var n int
	d := &r.decompressor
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
		return r.readStream(brotli.NewReader(bytes.NewReader(src)), dst, brotliCost(src))
	case format.Lz4:
		n, err = r.decompressLZ4(dst, src)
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

// decompressLZ4 reads the deprecated codec LZ4, which has meant three things: Hadoop's blocks
// in parquet-java, one bare block in early parquet-cpp, and an LZ4 frame in early parquet-rs.
func (r *reader) decompressLZ4(dst, src []byte) (int, error) {
	if decompressHadoop(dst, src) {
		return len(dst), nil
	}
	if bytes.HasPrefix(src, []byte(lz4FrameMagic)) { // a bare block can't start with a match
		return len(dst), r.readStream(lz4.NewReader(bytes.NewReader(src)), dst, lz4FrameCost)
	}
	return lz4.UncompressBlock(src, dst)
}

// decompressHadoop reports whether src is Hadoop's blocks, and fills dst exactly. A block is its plain
// length, and then one or more pieces, each after its own length. The lengths are big-endian.
func decompressHadoop(dst, src []byte) bool {
	w := walker{rest: src}
	length := func() uint64 {
		if b := w.take(4); b != nil {
			return uint64(binary.BigEndian.Uint32(b))
		}
		return 0
	}
	for len(w.rest) > 0 {
		size := length()
		if size > uint64(len(dst)) {
			return false
		}
		for block := dst[:size]; len(block) > 0; {
			n, err := lz4.UncompressBlock(w.take(length()), block)
			if err != nil || n == 0 {
				return false
			}
			block = block[n:]
		}
		dst = dst[size:]
	}
	return !w.failed && len(dst) == 0
}

// brotliCost returns the most memory that a stream can ask for: its code tables, and
// the window whose size is in its first bits (RFC 7932, section 9.1).
func brotliCost(src []byte) int64 {
	const tables, smallWindow = 3 << 20, 1 << 17
	if len(src) > 0 && src[0]&1 != 0 {
		return tables + smallWindow<<(src[0]>>1&7)
	}
	return tables + smallWindow
}

// readStream is readExactly for a decoder that takes memory of its own.
func (r *reader) readStream(decoder io.Reader, dst []byte, cost int64) error {
	var held int64
	if err := r.charge(&held, cost); err != nil {
		return err
	}
	return cmp.Or(readExactly(decoder, dst), r.charge(&held, 0))
}
