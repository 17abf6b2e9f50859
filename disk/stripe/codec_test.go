package stripe

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/basaltstore/basalt/disk/space"
)

// multiply is the product in GF(2^8) with the polynomial 0x11d.
func multiply(a, b byte) (product byte) {
	for ; b > 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

// specified returns what the format's document says that parity shard j holds: the value
// at the point len(data)+j of the polynomial that has the value data[i] at each point i.
func specified(data []byte, j int) (value byte) {
	x := byte(len(data) + j)
	for i, term := range data {
		denominator := byte(1)
		for m := range data {
			if m != i {
				term, denominator = multiply(term, x^byte(m)), multiply(denominator, byte(i^m))
			}
		}
		for range 254 { // the inverse is the 254th power
			term = multiply(term, denominator)
		}
		value ^= term
	}
	return value
}

func encodeColumns(t *testing.T, data [][]byte, parity int) [][]byte {
	t.Helper()
	shards := data
	for range parity {
		shards = append(shards, make([]byte, len(data[0])))
	}
	if err := new(coders).encode(shards, len(data), nil); err != nil {
		t.Fatal(err)
	}
	return shards[len(data):]
}

func TestEveryShapeHasTheSpecifiedParity(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	for width := 1; width <= MaxData; width++ {
		column, data := make([]byte, width), make([][]byte, width)
		for i := range data {
			column[i] = byte(rng.Uint32())
			data[i] = bytes.Repeat(column[i:i+1], block)
		}
		for parity := 1; parity <= MaxParity; parity++ {
			for j, shard := range encodeColumns(t, data, parity) {
				if want := specified(column, j); bytes.Count(shard, []byte{want}) != block {
					t.Fatalf("%d+%d: parity shard %d has %#x, want %#x", width, parity, j, shard[0], want)
				}
			}
		}
	}
}

func TestGoldenParity(t *testing.T) {
	parity := encodeColumns(t, [][]byte{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}, 2)
	if got := hex.EncodeToString(bytes.Join(parity, nil)); got != "1b1c12141c1b1412" {
		t.Errorf("the matrix of 4+2 is %s", got)
	}
	if got := Checksum([]byte("123456789")); got != 0xe3069283 {
		t.Errorf("the checksum is %#x, which is not CRC-32C", got)
	}
}

const goldenStripe = "010201" + "a09c01" + "04030201" + "01" + "800403" + "05000000" + "ac02" + "0701" + "0901" + "06000000" + "03" + "0103"

func TestGoldenEncoding(t *testing.T) {
	want := Stripe{Size: 20000, Data: 2, Shards: []Shard{
		{space.Place{Drive: 1, Extents: []space.Extent{{Offset: 2 << 20, Length: 3 * block}}}, 0x01020304},
		{space.Place{Drive: 300, Extents: []space.Extent{{Offset: 7 * block, Length: block}, {Offset: 9 * block, Length: block}}}, 5},
		{space.Place{Drive: 3, Extents: []space.Extent{{Offset: block, Length: 3 * block}}}, 6},
	}}
	encoded := want.Append(nil)
	if got := hex.EncodeToString(encoded); got != goldenStripe {
		t.Errorf("encoded as %s", got)
	}
	if got, rest, err := Decode(append(encoded, 7)); err != nil || !reflect.DeepEqual(got, want) || len(rest) != 1 {
		t.Errorf("decoded as %v, %x, %v", got, rest, err)
	}
	for n := range encoded {
		if _, _, err := Decode(encoded[:n]); !errors.Is(err, ErrMalformed) {
			t.Errorf("cut to %d bytes: %v", n, err)
		}
	}
	encoded[0]++
	if _, _, err := Decode(encoded); !errors.Is(err, ErrMalformed) {
		t.Errorf("an unknown codec: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	seed, _ := hex.DecodeString(goldenStripe)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		s, _, err := Decode(b)
		if err != nil {
			return
		}
		if again, _, err := Decode(s.Append(nil)); err != nil || !reflect.DeepEqual(again, s) {
			t.Errorf("%v comes back as %v, %v", s, again, err)
		}
	})
}
