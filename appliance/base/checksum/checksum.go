// Package checksum computes and combines the checksums that S3 clients attach
// to objects and parts. They are separate from the checksums that guard frames.
package checksum

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"hash"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/minio/crc64nvme"
	"github.com/zeebo/xxh3"
)

// Algorithm is a checksum algorithm. The values are part of the on-disk format.
type Algorithm uint8

// The algorithms. None is the zero value.
const (
	None Algorithm = iota
	CRC32
	CRC32C
	CRC64NVME
	SHA1
	SHA256
	SHA512
	MD5
	XXHash64
	XXHash3
	XXHash128

	// Count is one more than the last algorithm.
	Count
)

var algorithms = [Count]struct {
	name    string
	size    int
	newHash func() hash.Hash
}{
	CRC32:     {"CRC32", 4, func() hash.Hash { return crc32.NewIEEE() }},
	CRC32C:    {"CRC32C", 4, func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) }},
	CRC64NVME: {"CRC64NVME", 8, func() hash.Hash { return crc64nvme.New() }},
	SHA1:      {"SHA1", sha1.Size, sha1.New},
	SHA256:    {"SHA256", sha256.Size, sha256.New},
	SHA512:    {"SHA512", sha512.Size, sha512.New},
	MD5:       {"MD5", md5.Size, md5.New},
	XXHash64:  {"XXHASH64", 8, func() hash.Hash { return xxhash.New() }},
	XXHash3:   {"XXHASH3", 8, func() hash.Hash { return xxh3.New() }},
	XXHash128: {"XXHASH128", 16, func() hash.Hash { return xxh128{xxh3.New()} }},
}

// xxh128 gives the 128-bit result of a hasher whose Sum gives the 64-bit one.
type xxh128 struct{ *xxh3.Hasher }

func (h xxh128) Size() int { return 16 }

func (h xxh128) Sum(b []byte) []byte {
	sum := h.Sum128().Bytes()
	return append(b, sum[:]...)
}

// Parse finds an algorithm by its S3 name, in any case.
func Parse(name string) (Algorithm, bool) {
	for a := CRC32; a < Count; a++ {
		if strings.EqualFold(name, algorithms[a].name) {
			return a, true
		}
	}
	return None, false
}

// String returns the S3 name, which is empty for None.
func (a Algorithm) String() string { return algorithms[a].name }

// Size returns the length of a sum in bytes.
func (a Algorithm) Size() int { return algorithms[a].size }

// New returns a fresh hash. It must not be called on None.
func (a Algorithm) New() hash.Hash { return algorithms[a].newHash() }

// Type says what a multipart object's checksum covers.
type Type uint8

// The types. Unspecified stands for the algorithm's default.
const (
	Unspecified Type = iota
	FullObject       // the object's bytes
	Composite        // the checksums of its parts
)

// String returns the S3 name.
func (t Type) String() string { return [...]string{"", "FULL_OBJECT", "COMPOSITE"}[t] }

// MultipartType returns the type that a multipart upload gets when it asks for
// the one given, and whether the algorithm can give it.
func (a Algorithm) MultipartType(asked Type) (Type, bool) {
	switch {
	case a == None:
		return Unspecified, asked == Unspecified
	case a == CRC64NVME:
		return FullObject, asked != Composite
	case asked == FullObject:
		return FullObject, a.Joinable()
	default:
		return Composite, true
	}
}

// Sum is the checksum of an object or a part. The zero value is no checksum.
type Sum struct {
	Algorithm Algorithm
	Type      Type
	Value     []byte
	Parts     int // of a composite sum
}

// String returns the sum as S3 sends it: base64, and "-N" after a composite.
func (s Sum) String() string {
	text := base64.StdEncoding.EncodeToString(s.Value)
	if s.Type == Composite {
		text += "-" + strconv.Itoa(s.Parts)
	}
	return text
}
