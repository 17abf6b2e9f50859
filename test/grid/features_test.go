package grid

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// feature begins something through a node that isn't the head. What it returns goes on with that through another, after a failover.
type feature func(t *testing.T, g *gridtest.Grid, before *gridtest.Node) (goOn func(t *testing.T, after *gridtest.Node))

const featureSettings = `bucket_quotas = { limited = "1MiB" }
[[tenant.group]]
name = "readers"
policy = "read-only"
`

func TestWhatS3DoesSurvivesAFailover(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, TLS: true, Extra: featureSettings}})
	features := map[string]feature{
		"versions": versions, "locks": locks, "multipart": multipart, "STS": temporaryCredentials, "encryption": encryption,
		"quotas": quotas, "policies": policies, "Select": selection,
	}
	head := g.Head()
	rest := map[string]func(*testing.T, *gridtest.Node){}
	for name, begin := range features {
		rest[name] = begin(t, g, g.Others(head)[0])
	}
	head.Kill()
	after := notTheHeadAmong(g, g.Others(head))
	for name, goOn := range rest {
		t.Run(name, func(t *testing.T) { goOn(t, after) })
	}
	head.Launch()
	g.AwaitWhole()
}

func notTheHeadAmong(g *gridtest.Grid, nodes []*gridtest.Node) *gridtest.Node {
	head := g.Head()
	return nodes[slices.IndexFunc(nodes, func(n *gridtest.Node) bool { return n != head })]
}

func read(t *testing.T, client *s3.Client, request *s3.GetObjectInput) string {
	t.Helper()
	object, err := client.GetObject(t.Context(), request)
	harness.Must(t, err)
	defer object.Body.Close()
	body, err := io.ReadAll(object.Body)
	harness.Must(t, err)
	return string(body)
}

func versions(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := newBucket(t, before, "versions")
	_, err := b.Client.PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{
		Bucket: &b.Name, VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	harness.Must(t, err)
	harness.Must(t, b.Put("key", []byte("first")))
	harness.Must(t, b.Delete("key"))
	return func(t *testing.T, after *gridtest.Node) {
		b := through(after, b.Name)
		_, err := b.Get("key")
		expectCode(t, err, "NoSuchKey")
		harness.Must(t, b.Put("key", []byte("second")))
		all, err := b.Client.ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: &b.Name})
		harness.Must(t, err)
		var bodies []string
		for _, version := range all.Versions {
			bodies = append(bodies, read(t, b.Client, &s3.GetObjectInput{Bucket: &b.Name, Key: version.Key, VersionId: version.VersionId}))
		}
		// A request that was repeated may have made two versions.
		if !slices.Equal(slices.Compact(bodies), []string{"second", "first"}) || len(all.DeleteMarkers) == 0 {
			t.Errorf("the versions are %q, with %d delete markers", bodies, len(all.DeleteMarkers))
		}
	}
}

func locks(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := through(before, "locks")
	_, err := b.Client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &b.Name, ObjectLockEnabledForBucket: new(true)})
	if harness.ErrorCode(err) != "BucketAlreadyOwnedByYou" {
		harness.Must(t, err)
	}
	locked, err := b.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &b.Name, Key: new("key"), Body: strings.NewReader("kept"),
		ObjectLockMode: types.ObjectLockModeCompliance, ObjectLockRetainUntilDate: new(time.Now().Add(24 * time.Hour)),
	})
	harness.Must(t, err)
	return func(t *testing.T, after *gridtest.Node) {
		b := through(after, b.Name)
		_, err := b.Client.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &b.Name, Key: new("key"), VersionId: locked.VersionId})
		expectCode(t, err, "AccessDenied")
		expectObject(t, b, "key", []byte("kept"))
	}
}

func multipart(t *testing.T, g *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := newBucket(t, before, "multipart")
	upload, err := b.Client.CreateMultipartUpload(t.Context(), &s3.CreateMultipartUploadInput{Bucket: &b.Name, Key: new("key")})
	harness.Must(t, err)
	var whole []byte
	var parts []types.CompletedPart
	add := func(t *testing.T, n *gridtest.Node) {
		number := int32(len(parts) + 1)
		body := harness.Noise(uint64(number), 5<<20)
		part, err := through(n, b.Name).Client.UploadPart(t.Context(), &s3.UploadPartInput{
			Bucket: &b.Name, Key: upload.Key, UploadId: upload.UploadId, PartNumber: &number, Body: bytes.NewReader(body),
		})
		harness.Must(t, err)
		whole, parts = append(whole, body...), append(parts, types.CompletedPart{PartNumber: &number, ETag: part.ETag})
	}
	for _, n := range g.Nodes {
		add(t, n)
	}
	return func(t *testing.T, after *gridtest.Node) {
		add(t, after)
		b := through(after, b.Name)
		_, err := b.Client.CompleteMultipartUpload(t.Context(), &s3.CompleteMultipartUploadInput{
			Bucket: &b.Name, Key: upload.Key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
		harness.Must(t, err)
		expectObject(t, b, "key", whole)
	}
}

func temporaryCredentials(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := newBucket(t, before, "sts")
	harness.Must(t, b.Put("key", []byte("text")))
	options := b.Client.Options()
	role, err := sts.New(sts.Options{
		BaseEndpoint: &before.URL, Region: options.Region, HTTPClient: options.HTTPClient, Retryer: options.Retryer, Credentials: options.Credentials,
	}).AssumeRole(t.Context(), &sts.AssumeRoleInput{RoleArn: new("arn:aws:iam::" + harness.MainAccount().ID + ":role/readers"), RoleSessionName: new("test")})
	harness.Must(t, err)
	return func(t *testing.T, after *gridtest.Node) {
		b := through(after, b.Name, func(o *s3.Options) {
			keys := role.Credentials
			o.Credentials = credentials.NewStaticCredentialsProvider(*keys.AccessKeyId, *keys.SecretAccessKey, *keys.SessionToken)
		})
		expectObject(t, b, "key", []byte("text"))
		expectCode(t, b.Put("key", nil), "AccessDenied")
	}
}

func encryption(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b, body, secret := newBucket(t, before, "encryption"), harness.Noise(1, 1<<20), harness.Noise(2, 32)
	digest := md5.Sum(secret)
	algorithm, key, keyMD5 := new("AES256"), new(base64.StdEncoding.EncodeToString(secret)), new(base64.StdEncoding.EncodeToString(digest[:]))
	_, err := b.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &b.Name, Key: new("managed"), Body: bytes.NewReader(body), ServerSideEncryption: types.ServerSideEncryptionAes256,
	})
	harness.Must(t, err)
	_, err = b.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &b.Name, Key: new("customer"), Body: bytes.NewReader(body), SSECustomerAlgorithm: algorithm, SSECustomerKey: key, SSECustomerKeyMD5: keyMD5,
	}, before.OverTLS)
	harness.Must(t, err)
	return func(t *testing.T, after *gridtest.Node) {
		plain, secure := through(after, b.Name), through(after, b.Name, after.OverTLS)
		expectObject(t, plain, "managed", body)
		request := &s3.GetObjectInput{Bucket: &b.Name, Key: new("customer"), SSECustomerAlgorithm: algorithm, SSECustomerKey: key, SSECustomerKeyMD5: keyMD5}
		if read(t, secure.Client, request) != string(body) {
			t.Error("the customer's key gives other bytes")
		}
		_, overPlainHTTP := plain.Client.GetObject(t.Context(), request)
		_, withoutKey := secure.Get("customer")
		if statusOf(overPlainHTTP) != http.StatusBadRequest || statusOf(withoutKey) != http.StatusBadRequest {
			t.Errorf("over plain HTTP: %v\nwithout the key: %v", overPlainHTTP, withoutKey)
		}
	}
}

func quotas(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b, body := newBucket(t, before, "limited"), harness.Noise(1, 600<<10)
	harness.Must(t, b.Put("first", body))
	return func(t *testing.T, after *gridtest.Node) {
		b := through(after, b.Name)
		harness.Contains(t, strings.ToLower(fmt.Sprint(b.Put("second", body))), "quota")
		harness.Must(t, b.Delete("first"))
		harness.Must(t, b.Put("second", body))
	}
}

// policies checks that the head sees the client's address and its TLS, and not those of the node in between.
func policies(t *testing.T, g *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := newBucket(t, before, "policies")
	conditions := map[string]string{
		"clients": fmt.Sprintf(`{"IpAddress":{"aws:SourceIp":"%s/32"}}`, g.Hub()),
		"nodes":   fmt.Sprintf(`{"NotIpAddress":{"aws:SourceIp":"%s/32"}}`, g.Hub()),
		"secure":  `{"Bool":{"aws:SecureTransport":"true"}}`,
	}
	var statements []string
	for key, condition := range conditions {
		harness.Must(t, b.Put(key, []byte(key)))
		statements = append(statements,
			fmt.Sprintf(`{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::policies/%s","Condition":%s}`, key, condition))
	}
	_, err := b.Client.PutBucketPolicy(t.Context(), &s3.PutBucketPolicyInput{Bucket: &b.Name, Policy: new(`{"Statement":[` + strings.Join(statements, ",") + `]}`)})
	harness.Must(t, err)
	return func(t *testing.T, after *gridtest.Node) {
		anonymous := func(o *s3.Options) { o.Credentials = aws.AnonymousCredentials{} }
		plain := through(after, b.Name, anonymous)
		expectObject(t, plain, "clients", []byte("clients"))
		expectObject(t, through(after, b.Name, anonymous, after.OverTLS), "secure", []byte("secure"))
		for _, key := range []string{"nodes", "secure"} {
			_, err := plain.Get(key)
			expectCode(t, err, "AccessDenied")
		}
	}
}

func lifecycle(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := newBucket(t, before, "lifecycle")
	_, err := b.Client.PutBucketLifecycleConfiguration(t.Context(), &s3.PutBucketLifecycleConfigurationInput{
		Bucket: &b.Name, LifecycleConfiguration: &types.BucketLifecycleConfiguration{Rules: []types.LifecycleRule{{
			Status: types.ExpirationStatusEnabled, Filter: &types.LifecycleRuleFilter{Prefix: new("tmp/")}, Expiration: &types.LifecycleExpiration{Days: new(int32(5))},
		}}},
	})
	harness.Must(t, err)
	harness.Must(t, b.Put("tmp/before", nil))
	harness.Must(t, b.Put("kept", nil))
	return func(t *testing.T, after *gridtest.Node) {
		b := through(after, b.Name)
		harness.Must(t, b.Put("tmp/after", nil))
		harness.Eventually(t, "the objects to expire", func() bool {
			keys, err := b.Keys()
			harness.Must(t, err)
			return slices.Equal(keys, []string{"kept"})
		})
	}
}

func selection(t *testing.T, _ *gridtest.Grid, before *gridtest.Node) func(*testing.T, *gridtest.Node) {
	b := newBucket(t, before, "select")
	harness.Must(t, b.Put("table", bytes.Repeat([]byte("a,1\nb,2\n"), 20_000)))
	return func(t *testing.T, after *gridtest.Node) {
		answer, err := through(after, b.Name).Client.SelectObjectContent(t.Context(), &s3.SelectObjectContentInput{
			Bucket: &b.Name, Key: new("table"), Expression: new("SELECT _2 FROM S3Object WHERE _1 = 'b'"), ExpressionType: types.ExpressionTypeSql,
			InputSerialization: &types.InputSerialization{CSV: &types.CSVInput{}}, OutputSerialization: &types.OutputSerialization{CSV: &types.CSVOutput{}},
		})
		harness.Must(t, err)
		defer answer.GetStream().Close()
		var rows []byte
		for event := range answer.GetStream().Events() {
			if records, ok := event.(*types.SelectObjectContentEventStreamMemberRecords); ok {
				rows = append(rows, records.Value.Payload...)
			}
		}
		if err := answer.GetStream().Err(); err != nil || string(rows) != strings.Repeat("2\n", 20_000) {
			t.Errorf("got %d bytes of rows; error %v", len(rows), err)
		}
	}
}
