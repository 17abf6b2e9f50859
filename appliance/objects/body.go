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
	// Direct, if it is set, takes the place of Reader.
	Direct Direct
}

// upload is bytes that are in the pool but in no record yet.
type upload struct {
	*content.Staged
	etag record.ETag
	sum  checksum.Sum
}

func (s *Service) storeBody(ctx context.Context, body Body, options content.Options) (staged *content.Staged, d Digests, err error) {
	if body.Direct != nil {
		return s.storeDirect(ctx, body, options)
	}
	stream := s.digests.New()
	defer stream.Close()
	hashes := append(make([]hash.Hash, 0, 2), stream)
	if body.Algorithm != checksum.None {
		hashes = append(hashes, body.Algorithm.New())
	}
	if staged, err = s.content.Ingest(ctx, body.Reader, body.Size, options, hashes...); err != nil {
		return nil, d, err
	}
	if d.MD5 = hashes[0].Sum(nil); body.Algorithm != checksum.None {
		d.Sum = hashes[1].Sum(nil)
	}
	return staged, d, nil
}

// ingest stores and verifies a body. Discard the result, also after an error.
func (s *Service) ingest(ctx context.Context, body Body, k *seal) (u upload, err error) {
	var d Digests
	if u.Staged, d, err = s.storeBody(ctx, body, k.options); err != nil {
		return u, err
	}
	if body.MD5 != nil && !bytes.Equal(body.MD5, d.MD5) {
		return u, fault.New(fault.BadDigest, "the Content-MD5 doesn't match the bytes received")
	}
	u.etag = k.etag([md5.Size]byte(d.MD5))
	if body.Algorithm == checksum.None {
		return u, nil
	}
	u.sum = checksum.Sum{Algorithm: body.Algorithm, Type: checksum.FullObject, Value: d.Sum}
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
