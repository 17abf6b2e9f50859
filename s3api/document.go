package s3api

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/server"
)

// The limits on bodies that are held whole.
const (
	maxSettingBytes = 1 << 20 // a bucket's or an object's setting
	maxListBytes    = 8 << 20 // the keys of DeleteObjects, or the parts of CompleteMultipartUpload
	// maxUndigestedBytes is for a body whose signature can be checked only after it has been read.
	maxUndigestedBytes = 64 << 10

	// All requests together hold at most maxDocumentMemory beyond freeDocumentBytes each.
	maxDocumentMemory = 32 << 20
	freeDocumentBytes = 16 << 10
	// maxAnonymousMemory is the share of senders who have proved no key. Either half holds the longest list.
	maxAnonymousMemory = maxDocumentMemory / 2
)

// document returns a whole body of at most limit bytes, verified against every digest that came with it.
func (r *request) document(limit int64) ([]byte, error) {
	declared, err := r.declaredBody()
	if err != nil {
		return nil, err
	}
	if err := r.admitDocument(limit); err != nil {
		return nil, err
	}
	document, err := r.readAll(&r.body, limit)
	if err != nil {
		return nil, err
	}
	if err := r.reserveWork(parsingCost(document)); err != nil {
		return nil, err
	}
	if declared.MD5 != nil && md5.Sum(document) != [md5.Size]byte(declared.MD5) {
		return nil, s3err.BadDigest.New("The body doesn't match its Content-MD5.")
	}
	if declared.Expected == nil {
		return document, nil
	}
	sum := declared.Algorithm.New()
	sum.Write(document)
	expected, err := declared.Expected()
	if err == nil && !bytes.Equal(expected, sum.Sum(nil)) {
		err = s3err.BadDigest.Newf("The body doesn't match its %s checksum.", declared.Algorithm)
	}
	return document, err
}

// parsingCost returns the memory that it takes to decode a document, and to act on it.
func parsingCost(document []byte) int64 {
	// JSON, which only policies are, takes far more for each byte, but is short.
	const byteCost, policyByteCost, elementCost = 4, 64, 320
	elements := min(bytes.Count(document, []byte("<"))-bytes.Count(document, []byte("</")), s3xml.MaxElements)
	return int64(byteCost*len(document) + policyByteCost*min(len(document), policy.MaxBucketBytes) + elementCost*elements)
}

// admitDocument refuses what it can before the client is invited to send.
func (r *request) admitDocument(limit int64) error {
	if r.body.size > limit {
		return tooLong(limit)
	}
	if r.op.scope != onBucket || r.op.subresource == "" || r.op.action.OnObject() || !server.ExpectsContinue(r.in) {
		return nil
	}
	_, err := r.objects.Bucket(r.call)
	return err
}

// decodeDocument reads the XML of a setting into v, and notes it for the audit log.
func decodeDocument[Document any](r *request, v *Document) (err error) {
	if r.event.Configuration, err = r.document(maxSettingBytes); err != nil {
		return err
	}
	return s3xml.Decode(r.event.Configuration, v)
}

// readAll charges for memory as the bytes arrive, so that announcing a large body holds none.
func (r *request) readAll(source io.Reader, limit int64) ([]byte, error) {
	var all []byte
	for {
		if before := cap(all); len(all) == before {
			all = slices.Grow(all, max(before/2, 1024))
			if err := r.chargeDocument(max(cap(all), freeDocumentBytes) - max(before, freeDocumentBytes)); err != nil {
				return nil, err
			}
			if err := r.account().Reserve(int64(cap(all) - before)); err != nil {
				return nil, err
			}
		}
		n, err := source.Read(all[len(all):cap(all)])
		switch all = all[:len(all)+n]; {
		case int64(len(all)) > limit:
			return nil, tooLong(limit)
		case errors.Is(err, io.EOF):
			return all, nil
		case err != nil:
			return nil, err
		}
	}
}

func (r *request) chargeDocument(size int) error {
	if size == 0 {
		return nil
	}
	if r.actor.Principal == nil {
		if err := charge(&r.handler.anonymousBytes, &r.anonymousBytes, int64(size), maxAnonymousMemory); err != nil {
			return err
		}
	}
	return charge(&r.handler.documentBytes, &r.documentBytes, int64(size), maxDocumentMemory)
}

// releaseDocument lets other documents arrive in the place of this request's.
func (r *request) releaseDocument() {
	if r.documentBytes == 0 && r.anonymousBytes == 0 {
		return
	}
	r.handler.anonymousBytes.Add(-r.anonymousBytes)
	r.handler.documentBytes.Add(-r.documentBytes)
	r.anonymousBytes, r.documentBytes = 0, 0
}

// charge adds size to what all requests hold and to what one holds, unless that passes the limit.
func charge(all *atomic.Int64, own *int64, size, limit int64) error {
	if all.Add(size) > limit {
		all.Add(-size)
		return s3err.SlowDown.New("Too many large documents are arriving at once; send the request again.")
	}
	*own += size
	return nil
}

func tooLong(limit int64) error {
	return s3err.MaxMessageLengthExceeded.Newf("The body of this request may have %d bytes at most.", limit)
}

// digestBody returns the SHA-256 of a body that is signed without x-amz-content-sha256, as STS clients
// sign theirs, and leaves the body to be read again.
func (r *request) digestBody() (string, error) {
	if r.in.ContentLength < 0 || r.in.ContentLength > maxUndigestedBytes {
		return "", s3err.InvalidRequest.Newf("A signed request needs x-amz-content-sha256, unless it declares a body of %d bytes at most.", maxUndigestedBytes)
	}
	body, err := r.readAll(r.in.Body, maxUndigestedBytes)
	r.in.Body = io.NopCloser(bytes.NewReader(body))
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:]), err
}
