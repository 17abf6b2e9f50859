package frame

import (
	"fmt"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/minio/minlz"
)

// Compression is a method of compression. The values are part of the format.
type Compression uint8

// The methods.
const (
	Off   Compression = iota
	Fast              // MinLZ blocks
	Small             // Zstandard frames
)

// ParseCompression reads a method's name as the configuration spells it.
func ParseCompression(name string) (Compression, error) {
	for c := Off; c <= Small; c++ {
		if c.String() == name {
			return c, nil
		}
	}
	return Off, fmt.Errorf(`compression is %q, but must be "off", "fast" or "small"`, name)
}

func (c Compression) String() string {
	switch c {
	case Off:
		return "off"
	case Fast:
		return "fast"
	case Small:
		return "small"
	}
	return fmt.Sprintf("compression %d", uint8(c))
}

// shortestCompressed is the length under which a frame has too little to gain.
const shortestCompressed = 128

// compress returns a prefix of dst, or plain if compression saves too little to
// pay for decompressing at every read.
func (c *Codec) compress(dst, plain []byte, method Compression) []byte {
	if method == Off || len(plain) < shortestCompressed {
		return plain
	}
	var packed []byte
	if method == Fast {
		// MinLZ skips quickly over bytes without repeats, so it needs no test for incompressible data first.
		packed = minlz.TryEncode(dst, plain, minlz.LevelFastest)
	} else if skewed(plain) || minlz.TryEncode(dst, plain, minlz.LevelFastest) != nil {
		packed = c.zstd.encoder().EncodeAll(plain, dst[:0])
	}
	if packed == nil || len(packed) > len(plain)-len(plain)/16 {
		return plain
	}
	if &packed[0] != &dst[0] {
		return dst[:copy(dst, packed)]
	}
	return packed
}

// skewed reports whether a sample of p favours some byte values, as Base64 and
// digits do. Such bytes have no repeats, yet an entropy coder shrinks them.
func skewed(p []byte) bool {
	const samples = 512
	var seen [256]int
	pairs, n := 0, 0
	for i := 0; i < len(p); i += len(p)/samples | 1 {
		pairs += seen[p[i]]
		seen[p[i]]++
		n++
	}
	// Of all pairs of random bytes, one in 256 is equal.
	return pairs > n*(n-1)/2/170
}

func (c *Codec) decompress(dst, payload []byte, method Compression) error {
	if len(payload) == len(dst) {
		copy(dst, payload)
		return nil
	}
	var plain []byte
	var err error
	switch into := dst[:0:len(dst)]; method {
	case Fast:
		// Decode would allocate what a wrong header asks for.
		if ok, n, _ := minlz.IsMinLZ(payload); !ok || n != len(dst) {
			return ErrCorrupt
		}
		plain, err = minlz.Decode(into, payload)
	case Small:
		plain, err = c.zstd.decoder().DecodeAll(payload, into)
	default:
		return ErrCorrupt
	}
	if err != nil || len(plain) != len(dst) {
		return ErrCorrupt
	}
	if &plain[0] != &dst[0] {
		copy(dst, plain)
	}
	return nil
}

type zstdPair struct {
	encoder func() *zstd.Encoder
	decoder func() *zstd.Decoder
}

func newZstdPair() zstdPair {
	return zstdPair{
		encoder: sync.OnceValue(func() *zstd.Encoder {
			return must(zstd.NewWriter(nil, zstd.WithWindowSize(Size), zstd.WithEncoderCRC(false),
				zstd.WithAllLitEntropyCompression(true)))
		}),
		decoder: sync.OnceValue(func() *zstd.Decoder {
			return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(runtime.GOMAXPROCS(0)),
				zstd.WithDecoderMaxMemory(4*Size)))
		}),
	}
}

// must is for constructors that fail only on invalid options, which are constants here.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
