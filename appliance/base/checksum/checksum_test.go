package checksum_test

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/checksum"
)

func sum(a checksum.Algorithm, data []byte) []byte {
	h := a.New()
	h.Write(data)
	return h.Sum(nil)
}

func TestAlgorithmsGiveTheirPublishedCheckValues(t *testing.T) {
	for _, c := range []struct{ name, input, want string }{
		{"crc32", "123456789", "cbf43926"},
		{"crc32c", "123456789", "e3069283"},
		{"crc64nvme", "123456789", "ae8b14860a799888"},
		{"sha1", "abc", "a9993e36"},
		{"sha256", "abc", "ba7816bf"},
		{"sha512", "abc", "ddaf35a1"},
		{"md5", "abc", "90015098"},
		{"xxhash64", "", "ef46db3751d8e999"},
		{"xxhash3", "", "2d06800538d394c2"},
		{"xxhash128", "", "99aa06d3014798d86001c324468d497f"},
	} {
		a, ok := checksum.Parse(c.name)
		if !ok {
			t.Fatalf("%s is unknown", c.name)
		}
		got := sum(a, []byte(c.input))
		if len(got) != a.Size() || !strings.HasPrefix(hex.EncodeToString(got), c.want) {
			t.Errorf("%s = %x, want %d bytes that start with %s", a, got, a.Size(), c.want)
		}
	}
}

func TestJoinedCRCsEqualTheCRCOfTheWhole(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	data := make([]byte, 70_000)
	_, _ = source.Read(data)
	for _, a := range []checksum.Algorithm{checksum.CRC32, checksum.CRC32C, checksum.CRC64NVME} {
		for _, cut := range []int{0, 1, 255, 4096, 69_999, 70_000} {
			first := a.Join(nil, sum(a, data[:cut]), int64(cut))
			got := a.Join(first, sum(a, data[cut:]), int64(len(data)-cut))
			if want := sum(a, data); !bytes.Equal(got, want) {
				t.Errorf("%s cut at %d: %x, want %x", a, cut, got, want)
			}
		}
	}
}
