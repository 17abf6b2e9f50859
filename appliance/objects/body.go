package objects

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/rand"
	"hash"
	"io"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Body is the bytes of an upload and what the client says about them. They are
// not read before the request has been authorized.
type Body struct {
	Reader io.Reader
	Size   int64  // -1 if it isn't known
	MD5    []byte // nil if none was sent
	// Algorithm is the checksum to compute and keep.
	Algorithm checksum.Algorithm
	// Expected, if it is set, is called after the last byte and returns the
	// client's value of that checksum, or nil if it sent none.
	Expected func() ([]byte, error)
}

// upload is bytes that are in the pool but in no record yet.
type upload struct {
	*content.Staged
	etag record.ETag
	sum  checksum.Sum
}

// ingest stores and verifies a body. Discard the result, also after an error.
func (s *Service) ingest(ctx context.Context, body Body, k *seal) (u upload, err error) {
	stream := s.digests.New()
	defer stream.Close()
	hashes := append(make([]hash.Hash, 0, 2), stream)
	if body.Algorithm != checksum.None {
		hashes = append(hashes, body.Algorithm.New())
	}
	if u.Staged, err = s.content.Ingest(ctx, body.Reader, body.Size, k.options, hashes...); err != nil {
		return u, err
	}
	digest := hashes[0].Sum(nil)
	if body.MD5 != nil && !bytes.Equal(body.MD5, digest) {
		return u, fault.New(fault.BadDigest, "the Content-MD5 doesn't match the bytes received")
	}
	u.etag = k.etag([md5.Size]byte(digest))
	if body.Algorithm == checksum.None {
		return u, nil
	}
	u.sum = checksum.Sum{Algorithm: body.Algorithm, Type: checksum.FullObject, Value: hashes[1].Sum(nil)}
	if body.Expected == nil {
		return u, nil
	}
	expected, err := body.Expected()
	if err == nil && expected != nil && !bytes.Equal(expected, u.sum.Value) {
		err = errChecksum(body.Algorithm)
	}
	return u, err
}

func errChecksum(a checksum.Algorithm) error {
	return fault.Newf(fault.BadDigest, "the %s checksum doesn't match the bytes received", a)
}

// opaqueETag returns a tag for bytes whose MD5 isn't known. The multipart form
// tells clients not to take it for one.
func opaqueETag(parts int) record.ETag {
	tag := record.ETag{Parts: parts}
	_, _ = rand.Read(tag.Sum[:]) // it never fails
	return tag
}
