package s3api

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"strings"

	"github.com/basaltstore/basalt/s3api/chunked"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/signature"
)

// payload is a request's body without its framing. It gives its last bytes only once all that the
// signature says of them has been verified, so a reader that stops at the declared size misses no error.
type payload struct {
	source   io.Reader
	size     int64 // -1 if it isn't declared
	received int64
	chunks   *chunked.Reader // nil unless the body is aws-chunked
	framing  chunked.Framing
	// remoteTrailer is the trailing header's value, if another node has read the body.
	remoteTrailer string

	digest hash.Hash // nil unless the body is signed as a whole
	signed []byte
	err    error

	answer *response // hears that the body is wanted
}

// openPayload prepares r.body, and reads none of it.
func (r *request) openPayload() error {
	p := &r.body
	p.source, p.size, p.answer = r.in.Body, r.in.ContentLength, &r.response
	mode := r.auth.Claim.Payload
	if r.auth.Claim.Version != signature.V4 || mode == signature.UnsignedPayload {
		// No signature binds the body, but the client may still say how it is framed, or give its digest.
		mode = r.header("X-Amz-Content-Sha256")
	}
	switch mode {
	case "", signature.UnsignedPayload:
		return nil
	case signature.StreamingUnsignedTrailer:
		return r.openChunks(nil)
	case signature.StreamingSigned, signature.StreamingSignedTrailer:
		chain := r.auth.Claim.Chain()
		if chain == nil {
			return s3err.InvalidRequest.New("Signed chunks need a request with a signature of version 4.")
		}
		return r.openChunks(chain)
	}
	signed, err := hex.DecodeString(mode)
	if err != nil || len(signed) != sha256.Size {
		return invalidArgument("x-amz-content-sha256", mode, "x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD or one of the STREAMING- modes of HMAC-SHA256.")
	}
	p.expect(signed)
	return nil
}

// expect has the body compared with a SHA-256.
func (p *payload) expect(signed []byte) { p.signed, p.digest = signed, sha256.New() }

func (r *request) openChunks(signatures chunked.Signatures) error {
	p := &r.body
	size, err := parseSize("x-amz-decoded-content-length", r.header("X-Amz-Decoded-Content-Length"))
	if err != nil {
		return err
	}
	if p.size = -1; size != nil {
		p.size = *size
	}
	p.unchunk(signatures, strings.ToLower(r.header(headerTrailer)))
	return nil
}

func (p *payload) unchunk(signatures chunked.Signatures, trailer string) {
	p.framing = chunked.Framing{Length: p.size, Signatures: signatures, Trailer: trailer}
	p.chunks = chunked.NewReader(p.source, p.framing)
	p.source = p.chunks
}

// trailer returns the trailing header's value, once the body has been read here or on another node.
func (p *payload) trailer() string {
	if p.chunks == nil || p.remoteTrailer != "" {
		return p.remoteTrailer
	}
	return p.chunks.Trailer()
}

func (p *payload) Read(dst []byte) (int, error) {
	if p.err != nil {
		return 0, p.err
	}
	p.answer.invite()
	n, err := p.source.Read(dst)
	p.received += int64(n)
	if p.digest != nil {
		p.digest.Write(dst[:n])
	}
	if err == nil && p.received == p.size {
		// The framing holds the source to the size, so this reads only what follows the data.
		var none [1]byte
		_, err = io.ReadFull(p.source, none[:])
	}
	if errors.Is(err, io.EOF) {
		err = p.verify()
	}
	if p.err = err; err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	return n, err
}

func (p *payload) verify() error {
	if p.digest == nil {
		return io.EOF
	}
	if sum := p.digest.Sum(nil); !bytes.Equal(sum, p.signed) {
		return s3err.XAmzContentSHA256Mismatch.New("The body doesn't match x-amz-content-sha256.").
			With("ClientComputedContentSHA256", hex.EncodeToString(p.signed)).With("S3ComputedContentSHA256", hex.EncodeToString(sum))
	}
	return io.EOF
}
