package bucket

import (
	"context"
	"crypto/md5"
	"encoding/base64"
	"io"
	"mime"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	smithyhttp "github.com/aws/smithy-go/transport/http"
	"golang.org/x/net/http/httpguts"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

const (
	partSize = 64 << 20 // unless the object would have too many parts
	maxParts = 10000
)

// Object is what Put writes. Its bytes are read more than once, and never held.
type Object struct {
	Key       string
	Bytes     io.ReaderAt
	Size      int64
	Headers   record.Headers
	Metadata  record.Pairs
	Tags      record.Pairs
	Class     string // empty: the server's default
	Encrypted bool   // asks for AES256
}

// describe adds the headers that describe an object to a request.
func (o *Object) describe(options *s3.Options) {
	var tags []string
	for _, tag := range o.Tags {
		tags = append(tags, strings.ReplaceAll(url.QueryEscape(tag.Name)+"="+url.QueryEscape(tag.Value), "+", "%20"))
	}
	headers := map[string]string{
		"Content-Type": o.Headers.ContentType, "Content-Encoding": o.Headers.ContentEncoding,
		"Content-Language": o.Headers.ContentLanguage, "Content-Disposition": o.Headers.ContentDisposition,
		"Cache-Control": o.Headers.CacheControl, "Expires": o.Headers.Expires,
		"X-Amz-Website-Redirect-Location": o.Headers.WebsiteRedirect,
		"X-Amz-Storage-Class":             o.Class, "X-Amz-Tagging": strings.Join(tags, "&"),
	}
	if o.Encrypted {
		headers["X-Amz-Server-Side-Encryption"] = "AES256"
	}
	for _, pair := range o.Metadata {
		// An extended attribute may have a name that no header can.
		if httpguts.ValidHeaderFieldName(pair.Name) {
			options.APIOptions = append(options.APIOptions, smithyhttp.SetHeaderValue("X-Amz-Meta-"+pair.Name, mime.BEncoding.Encode("UTF-8", pair.Value)))
		}
	}
	for name, value := range headers {
		if value != "" {
			options.APIOptions = append(options.APIOptions, smithyhttp.SetHeaderValue(name, value))
		}
	}
}

// section returns a range of the bytes and its Content-MD5.
func (o *Object) section(offset, length int64) (*io.SectionReader, *string, error) {
	h := md5.New()
	_, err := io.CopyBuffer(h, io.NewSectionReader(o.Bytes, offset, length), make([]byte, min(length+1, 1<<20)))
	return io.NewSectionReader(o.Bytes, offset, length), new(base64.StdEncoding.EncodeToString(h.Sum(nil))), err
}

// Put writes an object, in parts if it is large. The server verifies every byte.
func (b *Bucket) Put(ctx context.Context, o *Object) error {
	if o.Size > partSize {
		return b.putParts(ctx, o)
	}
	body, digest, err := o.section(0, o.Size)
	if err != nil {
		return err
	}
	_, err = b.s3.PutObject(ctx, &s3.PutObjectInput{Bucket: b.name, Key: &o.Key, Body: body, ContentLength: &o.Size, ContentMD5: digest}, o.describe)
	return err
}

func (b *Bucket) putParts(ctx context.Context, o *Object) error {
	upload, err := b.s3.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: b.name, Key: &o.Key}, o.describe)
	if err != nil {
		return err
	}
	parts, err := b.sendParts(ctx, o, upload.UploadId)
	if err == nil {
		_, err = b.s3.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket: b.name, Key: &o.Key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
	}
	if err != nil {
		// If this fails too, the parts are left to the server's own clean-up.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), endpoint.Timeout/10)
		defer cancel()
		_, _ = b.s3.AbortMultipartUpload(ctx, &s3.AbortMultipartUploadInput{Bucket: b.name, Key: &o.Key, UploadId: upload.UploadId})
	}
	return err
}

func (b *Bucket) sendParts(ctx context.Context, o *Object, upload *string) (parts []types.CompletedPart, _ error) {
	size := max(partSize, (o.Size+maxParts-1)/maxParts)
	for offset := int64(0); offset < o.Size; offset += size {
		body, digest, err := o.section(offset, min(size, o.Size-offset))
		if err != nil {
			return nil, err
		}
		number := new(int32(len(parts) + 1))
		part, err := b.s3.UploadPart(ctx, &s3.UploadPartInput{
			Bucket: b.name, Key: &o.Key, UploadId: upload, PartNumber: number, Body: body, ContentLength: new(body.Size()), ContentMD5: digest,
		})
		if err != nil {
			return nil, err
		}
		parts = append(parts, types.CompletedPart{PartNumber: number, ETag: part.ETag})
	}
	return parts, nil
}
