package bench

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
)

// sourceSize is a prime, so that no frame or chunk starts where another did.
const sourceSize = 33_554_467

// source is a ring of bytes. Each object is a stretch of it, so that any range can be verified.
type source []byte

func noise() source {
	s := make(source, sourceSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(s) // it never fails
	return s
}

// prose returns the lines of an imagined sensor log, which compress about as well as real ones.
func prose() (s source) {
	random := rand.New(rand.NewPCG(1, 2))
	states := [...]string{"nominal", "nominal", "nominal", "calibrating", "drifting"}
	for second := 0; len(s) < sourceSize; second++ {
		s = fmt.Appendf(s, "time=%d site=north-hall sensor=probe-%03d state=%s celsius=%.1f humidity=%d message=\"sample accepted\"\n",
			1_800_000_000+second, random.IntN(200), states[random.IntN(len(states))], 15+random.Float64()*10, 30+random.IntN(40))
	}
	return s[:sourceSize]
}

func (s source) stretch(object, from, length int64) (pieces net.Buffers) {
	for at := (object*7_368_787 + from) % sourceSize; length > 0; at = 0 {
		piece := s[at:min(at+length, sourceSize)]
		pieces, length = append(pieces, piece), length-int64(len(piece))
	}
	return pieces
}

var errWrongBytes = errors.New("the bytes that came back are not those that were written")

// expectation takes exactly the bytes that it holds.
type expectation struct{ rest net.Buffers }

func (e *expectation) Write(p []byte) (int, error) {
	for got := p; len(got) > 0; {
		if len(e.rest) == 0 {
			return 0, errWrongBytes
		}
		n := min(len(got), len(e.rest[0]))
		if !bytes.Equal(got[:n], e.rest[0][:n]) {
			return 0, errWrongBytes
		}
		if got, e.rest[0] = got[n:], e.rest[0][n:]; len(e.rest[0]) == 0 {
			e.rest = e.rest[1:]
		}
	}
	return len(p), nil
}
