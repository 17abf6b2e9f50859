package s3

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/basaltstore/basalt/test/harness"
)

func sameBytes(t *testing.T, what string, got io.ReadCloser, want []byte) {
	t.Helper()
	defer got.Close()
	if data, err := io.ReadAll(got); err != nil || !bytes.Equal(data, want) {
		t.Fatalf("%s: got %d bytes and %v; want %d", what, len(data), err, len(want))
	}
}

func TestAWSSDK(t *testing.T) {
	overBoth(t, harness.Options{}, func(t *testing.T, d *harness.Daemon, url, bucket string) {
		ctx, client := t.Context(), d.Client(func(o *awss3.Options) { o.BaseEndpoint = &url })
		b, key, data := harness.NewBucket(t, client, bucket), "a b+ü/../k", harness.Noise(1, 6*mib)
		read := func(key string, want []byte) *awss3.GetObjectOutput {
			object, err := client.GetObject(ctx, &awss3.GetObjectInput{Bucket: &bucket, Key: &key})
			harness.Must(t, err)
			sameBytes(t, key, object.Body, want) // the SDK verifies the checksum as it reads
			return object
		}
		for _, algorithm := range []types.ChecksumAlgorithm{"", "CRC32C", "CRC64NVME", "SHA1", "SHA256"} {
			for _, size := range []int{0, 200_000} {
				_, err := client.PutObject(ctx, &awss3.PutObjectInput{Bucket: &bucket, Key: &key, Body: bytes.NewReader(data[:size]), ChecksumAlgorithm: algorithm})
				harness.Must(t, err)
				if object := read(key, data[:size]); object.ChecksumType != types.ChecksumTypeFullObject || object.ContentEncoding != nil {
					t.Errorf("%s: the checksum's type is %q and the encoding %q", algorithm, object.ChecksumType, aws.ToString(object.ContentEncoding))
				}
			}
		}

		begun, err := client.CreateMultipartUpload(ctx, &awss3.CreateMultipartUploadInput{Bucket: &bucket, Key: new("parts")})
		harness.Must(t, err)
		var parts types.CompletedMultipartUpload
		for piece := range slices.Chunk(data, 5*mib) {
			number := new(int32(len(parts.Parts) + 1))
			part, err := client.UploadPart(ctx, &awss3.UploadPartInput{Bucket: &bucket, Key: begun.Key, UploadId: begun.UploadId, PartNumber: number, Body: bytes.NewReader(piece)})
			harness.Must(t, err)
			parts.Parts = append(parts.Parts, types.CompletedPart{PartNumber: number, ETag: part.ETag, ChecksumCRC32: part.ChecksumCRC32})
		}
		_, err = client.CompleteMultipartUpload(ctx, &awss3.CompleteMultipartUploadInput{Bucket: &bucket, Key: begun.Key, UploadId: begun.UploadId, MultipartUpload: &parts})
		harness.Must(t, err)
		_, err = client.CopyObject(ctx, &awss3.CopyObjectInput{Bucket: &bucket, Key: new("copy"), CopySource: new(bucket + "/parts")})
		harness.Must(t, err)
		_, err = client.PutObject(ctx, &awss3.PutObjectInput{Bucket: &bucket, Key: new("copy"), Body: strings.NewReader("end"), WriteOffsetBytes: new(int64(len(data)))})
		harness.Must(t, err)
		_, err = client.RenameObject(ctx, &awss3.RenameObjectInput{Bucket: &bucket, Key: new("renamed"), RenameSource: new("copy")})
		harness.Must(t, err)
		read("renamed", append(data, "end"...))

		link, err := awss3.NewPresignClient(client).PresignGetObject(ctx, &awss3.GetObjectInput{Bucket: &bucket, Key: &key})
		harness.Must(t, err)
		response, err := d.HTTPClient().Get(link.URL)
		harness.Must(t, err)
		sameBytes(t, link.URL, response.Body, data[:200_000])

		keys, err := b.Keys()
		if want := []string{key, "parts", "renamed"}; err != nil || !slices.Equal(keys, want) {
			t.Fatalf("got %q and %v; want %q", keys, err, want)
		}
		_, err = client.DeleteObjects(ctx, &awss3.DeleteObjectsInput{Bucket: &bucket, Delete: &types.Delete{
			Objects: []types.ObjectIdentifier{{Key: &keys[0]}, {Key: &keys[1]}, {Key: &keys[2]}},
		}})
		harness.Must(t, err)
		_, err = client.DeleteBucket(ctx, &awss3.DeleteBucketInput{Bucket: &bucket})
		harness.Must(t, err)
	})
}

func TestMinioGo(t *testing.T) {
	overBoth(t, harness.Options{}, func(t *testing.T, d *harness.Daemon, url, bucket string) {
		scheme, host, _ := strings.Cut(url, "://")
		ctx, account, data := t.Context(), harness.MainAccount(), harness.Noise(1, 11*mib)
		for name, options := range map[string]minio.Options{
			"v4":       {Creds: credentials.NewStaticV4(account.AccessKey, account.SecretKey, "")},
			"trailers": {Creds: credentials.NewStaticV4(account.AccessKey, account.SecretKey, ""), TrailingHeaders: true},
			"v2":       {Creds: credentials.NewStaticV2(account.AccessKey, account.SecretKey, "")},
		} {
			options.Secure, options.Transport, options.MaxRetries = scheme == "https", d.HTTPClient().Transport, 1
			client, err := minio.New(host, &options)
			harness.Must(t, err)
			bucket := bucket + "-" + name
			harness.Must(t, client.MakeBucket(ctx, bucket, minio.MakeBucketOptions{}))
			harness.Must(t, client.EnableVersioning(ctx, bucket))
			for _, size := range []int{0, 100_000, len(data)} {
				_, err := client.PutObject(ctx, bucket, "a b+ü", bytes.NewReader(data[:size]), int64(size), minio.PutObjectOptions{PartSize: 5 * mib})
				harness.Must(t, err)
				object, err := client.GetObject(ctx, bucket, "a b+ü", minio.GetObjectOptions{Checksum: true})
				harness.Must(t, err)
				sameBytes(t, name, object, data[:size])
			}
			source := minio.CopySrcOptions{Bucket: bucket, Object: "a b+ü", MatchRange: true, Start: 1, End: 5 * mib}
			_, err = client.ComposeObject(ctx, minio.CopyDestOptions{Bucket: bucket, Object: "joined"}, source, source)
			harness.Must(t, err)
			link, err := client.PresignedGetObject(ctx, bucket, "joined", time.Hour, nil)
			harness.Must(t, err)
			response, err := d.HTTPClient().Get(link.String())
			harness.Must(t, err)
			sameBytes(t, link.String(), response.Body, bytes.Repeat(data[1:5*mib+1], 2))

			versions := client.ListObjects(ctx, bucket, minio.ListObjectsOptions{WithVersions: true, Recursive: true, MaxKeys: 2})
			for failure := range client.RemoveObjects(ctx, bucket, versions, minio.RemoveObjectsOptions{}) {
				t.Error(failure.Err)
			}
			harness.Must(t, client.RemoveBucket(ctx, bucket))
		}
	})
}
