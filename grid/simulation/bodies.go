package simulation

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/objects"
)

// bodies makes objects' contents, no two alike.
type bodies struct {
	noise []byte
	count atomic.Uint64
}

func newBodies(random *rand.Rand) *bodies {
	b := &bodies{noise: make([]byte, 0, mib/2)}
	for len(b.noise) < cap(b.noise) {
		b.noise = binary.LittleEndian.AppendUint64(b.noise, random.Uint64())
	}
	return b
}

// next returns a body that goes into its record, one that shares a chunk with others, or one that is striped.
func (b *bodies) next(random *rand.Rand) []byte {
	limit := pick(random, 100, 4000, 4000, 20_000, 20_000, 60_000, len(b.noise))
	return b.sized(random, limit/2+random.IntN(limit/2))
}

func (b *bodies) sized(random *rand.Rand, size int) []byte {
	data := binary.LittleEndian.AppendUint64(make([]byte, 0, size), b.count.Add(1))
	for len(data) < size {
		rest := b.noise[random.IntN(len(b.noise)):]
		data = append(data, rest[:min(len(rest), size-len(data))]...)
	}
	return data
}

func body(data []byte) objects.Body {
	return objects.Body{Reader: bytes.NewReader(data), Size: int64(len(data))}
}

func etagOf(data []byte) string { return fmt.Sprintf("%x", md5.Sum(data)) }

// uploadETagOf is for data that was uploaded in parts of the least size.
func uploadETagOf(data []byte) string {
	var sums []byte
	for part := range slices.Chunk(data, objects.MinPartSize) {
		sum := md5.Sum(part)
		sums = append(sums, sum[:]...)
	}
	return fmt.Sprintf("%s-%d", etagOf(sums), len(sums)/md5.Size)
}
