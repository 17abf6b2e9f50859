// Package bucket writes and reads a bucket on another S3 server.
package bucket

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// ReplicaHeader marks the requests of a mirror, so that the other server doesn't mirror them again.
const ReplicaHeader = "x-ntap-sg-replica"

// maxPurged is how many versions one Purge deletes, so that it ends even if the server keeps them.
const maxPurged = 16

// Bucket is safe for concurrent use.
type Bucket struct {
	http *endpoint.Client
	s3   *s3.Client
	name *string
}

// Open contacts nothing yet. With replica set, every request carries ReplicaHeader.
func Open(server endpoint.Server, name string, replica bool) (*Bucket, error) {
	client, err := endpoint.NewClient(server)
	if err != nil {
		return nil, err
	}
	options := s3.Options{
		BaseEndpoint: &server.URL, UsePathStyle: true, Region: client.Region, Credentials: client.Credentials(),
		HTTPClient: client, RetryMaxAttempts: 2, ContinueHeaderThresholdBytes: -1, DisableS3ExpressSessionAuth: new(true),
		// Content-MD5 guards each upload, and every S3 server knows it.
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenRequired,
	}
	if replica {
		options.APIOptions = append(options.APIOptions, smithyhttp.SetHeaderValue(ReplicaHeader, "true"))
	}
	return &Bucket{client, s3.New(options), &name}, nil
}

// Close drops the idle connections.
func (b *Bucket) Close() { b.http.Close() }

// Code returns the S3 error code in err, or "".
func Code(err error) string {
	if answer, is := errors.AsType[smithy.APIError](err); is {
		return answer.ErrorCode()
	}
	return ""
}

// Status returns the HTTP status in err, or 0.
func Status(err error) int {
	if answer, is := errors.AsType[*smithyhttp.ResponseError](err); is {
		return answer.HTTPStatusCode()
	}
	return 0
}

// RefusesKey reports whether an error may concern one key alone, as a policy, a
// lock or an unsupported header does, so that other keys are worth trying.
func RefusesKey(err error) bool {
	switch Code(err) {
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "RequestTimeTooSkewed", "AuthorizationHeaderMalformed",
		"AccountProblem", "AllAccessDisabled", "InvalidBucketName", "RequestTimeout":
		return false
	}
	status := Status(err)
	return status == http.StatusForbidden || status == http.StatusNotImplemented || endpoint.BlamesRequest(status)
}

// Read returns a range of an object.
func (b *Bucket) Read(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	answer, err := b.s3.GetObject(ctx, &s3.GetObjectInput{Bucket: b.name, Key: &key, Range: new(fmt.Sprintf("bytes=%d-%d", offset, offset+length-1))})
	if err != nil {
		return nil, err
	}
	// HTTP lets a server ignore a range, and its bytes would then pass for damaged ones.
	if offset > 0 && !strings.HasPrefix(aws.ToString(answer.ContentRange), fmt.Sprintf("bytes %d-", offset)) {
		_ = answer.Body.Close() // nothing was written
		return nil, errors.New("the server didn't answer with the range that was asked for")
	}
	return answer.Body, nil
}

// Delete removes a key. In a versioned bucket that is a delete marker.
func (b *Bucket) Delete(ctx context.Context, key string) error {
	_, err := b.s3.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: b.name, Key: &key})
	return err
}

// Purge removes a key's current version for good. An absent one is no error.
func (b *Bucket) Purge(ctx context.Context, key string) error {
	for range maxPurged {
		head, err := b.s3.HeadObject(ctx, &s3.HeadObjectInput{Bucket: b.name, Key: &key})
		if Status(err) == http.StatusNotFound {
			// A HEAD doesn't tell an absent key from an absent bucket.
			_, err = b.s3.HeadBucket(ctx, &s3.HeadBucketInput{Bucket: b.name})
			return err
		}
		if err != nil {
			return err
		}
		// An upload that was sent twice has left two versions.
		if _, err = b.s3.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: b.name, Key: &key, VersionId: head.VersionId}); err != nil || head.VersionId == nil {
			return err
		}
	}
	return fmt.Errorf("the key %q is still there after %d deletions", key, maxPurged)
}

// Versioned reports whether versioning is enabled.
func (b *Bucket) Versioned(ctx context.Context) (bool, error) {
	answer, err := b.s3.GetBucketVersioning(ctx, &s3.GetBucketVersioningInput{Bucket: b.name})
	return err == nil && answer.Status == types.BucketVersioningStatusEnabled, err
}

// Archive is how readable an object is.
type Archive struct {
	Archived bool   // it can be read only while it is restored
	Tiered   bool   // by Intelligent-Tiering, which restores for good
	Restore  string // the header x-amz-restore
}

// Restoring reports whether a restore is under way.
func (a Archive) Restoring() bool { return strings.Contains(a.Restore, `ongoing-request="true"`) }

// Archive asks whether the server has archived an object.
func (b *Bucket) Archive(ctx context.Context, key string) (Archive, error) {
	head, err := b.s3.HeadObject(ctx, &s3.HeadObjectInput{Bucket: b.name, Key: &key})
	if err != nil {
		return Archive{}, err
	}
	class, tiered := head.StorageClass, head.ArchiveStatus != ""
	return Archive{tiered || class == types.StorageClassGlacier || class == types.StorageClassDeepArchive, tiered, aws.ToString(head.Restore)}, nil
}

// Restore asks for an archived object to be readable for some days. tier may be empty.
func (b *Bucket) Restore(ctx context.Context, key string, state Archive, days int32, tier string) error {
	request := new(types.RestoreRequest)
	if !state.Tiered { // Amazon refuses Days for those
		request.Days = &days
	}
	if tier != "" {
		request.GlacierJobParameters = &types.GlacierJobParameters{Tier: types.Tier(tier)}
	}
	_, err := b.s3.RestoreObject(ctx, &s3.RestoreObjectInput{Bucket: b.name, Key: &key, RestoreRequest: request})
	return err
}
