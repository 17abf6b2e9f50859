package frame

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
)

func noise(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}

func text(n int) []byte {
	var p []byte
	for r := rand.New(rand.NewPCG(1, 1)); len(p) < n; {
		p = fmt.Appendf(p, "%d GET /orders/%d status=200 bytes=%d\n", len(p), r.IntN(500), r.IntN(9000))
	}
	return p[:n]
}

func gcm() cipher.AEAD { return must(cipher.NewGCM(must(aes.NewCipher(make([]byte, 32))))) }

func TestEveryFormatReturnsThePlainBytes(t *testing.T) {
	codec := NewCodec()
	for method := Off; method <= Small; method++ {
		for _, aead := range []cipher.AEAD{nil, gcm()} {
			for _, n := range []int{1, 127, 128, 4096, Size - 1, Size} {
				for _, plain := range [][]byte{noise(n), text(n), make([]byte, n)} {
					f := Format{method, aead}
					stored := codec.Encode(make([]byte, Room), plain, f, 7)
					for _, skip := range []int{0, n / 2} {
						got := make([]byte, n-skip)
						if err := codec.DecodePart(got, stored, f, 7, n, skip); err != nil || !bytes.Equal(got, plain[skip:]) {
							t.Fatalf("%v, encrypted %v, %d bytes from %d: wrong bytes, error %v", method, aead != nil, n, skip, err)
						}
					}
				}
			}
		}
	}
}

func TestOnlyWhatShrinksIsCompressed(t *testing.T) {
	encoded := []byte(base64.StdEncoding.EncodeToString(noise(Size)))[:Size]
	for _, c := range []struct {
		name    string
		plain   []byte
		method  Compression
		shrinks bool
	}{
		{"noise", noise(Size), Fast, false},
		{"noise", noise(Size), Small, false},
		{"text", text(Size), Off, false},
		{"text", text(Size), Fast, true},
		{"text", text(Size), Small, true},
		{"repeated noise", bytes.Repeat(noise(1024), Size/1024), Small, true},
		{"Base64", encoded, Small, true},
	} {
		stored := NewCodec().Encode(make([]byte, Room), c.plain, Format{Compression: c.method}, 0)
		if shrank := len(stored) < len(c.plain); shrank != c.shrinks {
			t.Errorf("%s under %v: %d bytes of %d", c.name, c.method, len(stored), len(c.plain))
		}
	}
	if skewed(noise(Size)) {
		t.Error("noise passes the probe, so it would cost a run of Zstandard")
	}
}

func TestAnEncryptedFrameOpensOnlyInItsPlace(t *testing.T) {
	codec, f := NewCodec(), Format{Fast, gcm()}
	stored := codec.Encode(make([]byte, Room), text(Size), f, 1)
	if err := codec.Decode(make([]byte, Size), stored, f, 2); !errors.Is(err, ErrCorrupt) {
		t.Fatalf("a frame moved to another index gave %v", err)
	}
}

func FuzzDecodeStaysInsideItsDestination(f *testing.F) {
	codec := NewCodec()
	for method := Off; method <= Small; method++ {
		f.Add(codec.Encode(make([]byte, Room), text(2000), Format{Compression: method}, 0), uint8(method), uint16(1999))
	}
	f.Fuzz(func(t *testing.T, stored []byte, method uint8, length uint16) {
		n := int(length)%Size + 1
		dst := make([]byte, n+64)
		_ = codec.Decode(dst[:n], stored, Format{Compression: Compression(method)}, 0)
		if !bytes.Equal(dst[n:], make([]byte, 64)) {
			t.Fatal("wrote past the frame")
		}
	})
}

func BenchmarkFrame(b *testing.B) {
	codec := NewCodec()
	for _, method := range []Compression{Fast, Small} {
		for name, plain := range map[string][]byte{"noise": noise(Size), "text": text(Size), "tiny noise": noise(1024)} {
			f, dst, out := Format{Compression: method}, make([]byte, Room), make([]byte, len(plain))
			stored := codec.Encode(dst, plain, f, 0)
			b.Run(fmt.Sprintf("encode/%v/%s", method, name), func(b *testing.B) {
				b.SetBytes(int64(len(plain)))
				for b.Loop() {
					codec.Encode(dst, plain, f, 0)
				}
			})
			b.Run(fmt.Sprintf("decode/%v/%s", method, name), func(b *testing.B) {
				b.SetBytes(int64(len(plain)))
				for b.Loop() {
					if err := codec.Decode(out, stored, f, 0); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
