package chunked

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/basaltstore/basalt/s3api/s3err"
)

const trailerName = "x-amz-checksum-crc32"

// chain signs as version 4 does, without a key: each signature covers the one before.
type chain struct{ last string }

func (c *chain) sign(digest []byte) string {
	sum := sha256.Sum256(append([]byte(c.last), digest...))
	c.last = hex.EncodeToString(sum[:4])
	return c.last
}

func (c *chain) Chunk(digest []byte, signature string) error {
	if c.sign(digest) != signature {
		return s3err.SignatureDoesNotMatch.New("wrong")
	}
	return nil
}

func (c *chain) Trailer(digest []byte, signature string) error { return c.Chunk(digest, signature) }

func encode(data []byte, chunkSize int, signed, trailer bool) ([]byte, Framing) {
	var body []byte
	var signer chain
	signature := func(before string, signedBytes []byte) string {
		if digest := sha256.Sum256(signedBytes); signed {
			return before + signer.sign(digest[:])
		}
		return ""
	}
	for chunk := range slices.Chunk(data, chunkSize) {
		body = fmt.Appendf(body, "%x%s\r\n%s\r\n", len(chunk), signature(";chunk-signature=", chunk), chunk)
	}
	body = fmt.Appendf(body, "0%s\r\n", signature(";chunk-signature=", nil))
	framing := Framing{Length: int64(len(data))}
	if trailer {
		framing.Trailer = trailerName
		body = fmt.Appendf(body, "%s:sum=%s\r\n", trailerName, signature("\r\n"+trailerSignature+":", []byte(trailerName+":sum=\n")))
	}
	if signed {
		framing.Signatures = new(chain)
	}
	return append(body, "\r\n"...), framing
}

func FuzzEveryFramingGivesBackItsBytes(f *testing.F) {
	for _, data := range []string{"", "x", "0\r\n\r\n5\r\n", strings.Repeat("long ", 900)} {
		for mode := range uint8(4) {
			f.Add([]byte(data), uint16(2+1500*len(data)/4500), mode)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, chunkSize uint16, mode uint8) {
		body, framing := encode(data, int(chunkSize)+1, mode&1 != 0, mode&2 != 0)
		r := NewReader(iotest.DataErrReader(iotest.HalfReader(bytes.NewReader(body))), framing)
		if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, data) || (r.Trailer() == "sum=") != (mode&2 != 0) {
			t.Fatalf("got %q with the trailer %q, %v", got, r.Trailer(), err)
		}
	})
}

func FuzzOnlyTheSignedBytesAreAccepted(f *testing.F) {
	const data = "first, second"
	good, _ := encode([]byte(data), 7, true, true)
	for i := range good {
		changed := bytes.Clone(good)
		changed[i] ^= 1
		f.Add(changed)
		f.Add(good[:i])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		r := NewReader(bytes.NewReader(body), Framing{Length: int64(len(data)), Signatures: new(chain), Trailer: trailerName})
		got, err := io.ReadAll(r)
		if len(got) > len(data) || err == nil && (string(got) != data || r.Trailer() != "sum=") {
			t.Fatalf("%q gives %q with the trailer %q, %v", body, got, r.Trailer(), err)
		}
		if err != nil && s3err.From(err).Status >= 500 {
			t.Fatalf("%q is blamed on the server: %v", body, err)
		}
	})
}

func TestBadFramingNamesItsCause(t *testing.T) {
	const trailer = trailerName + ":sum=\r\n"
	for body, want := range map[string]s3err.Code{
		"abc":                                   s3err.IncompleteBody,
		"3\r\nab":                               s3err.IncompleteBody,
		"3\r\nabc\r\n":                          s3err.IncompleteBody,
		"2\r\nabc\r\n0\r\n" + trailer:           s3err.IncompleteBody,
		"2\r\nab\r\n0\r\n" + trailer:            s3err.IncompleteBody,
		"4\r\nabcd\r\n0\r\n" + trailer:          s3err.IncompleteBody,
		strings.Repeat("0", 2000):               s3err.IncompleteBody,
		"3\r\nabc\r\n0\r\n\r\n":                 s3err.MalformedTrailer,
		"3\r\nabc\r\n0\r\nother:1\r\n":          s3err.MalformedTrailer,
		"3\r\nabc\r\n0\r\n" + trailer + trailer: s3err.MalformedTrailer,
		"3\r\nabc\r\n0\r\n" + trailer + strings.Repeat("\r\n", 99): s3err.MalformedTrailer,
	} {
		_, err := io.ReadAll(NewReader(strings.NewReader(body), Framing{Length: 3, Trailer: trailerName}))
		if err == nil || s3err.From(err).Code != want {
			t.Errorf("%.40q: got %v, want %s", body, err, want)
		}
	}
}
