// Package lifecycle_test runs lifecycle, ILM, cloud pools and the platform services on the real binary.
package lifecycle_test

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// examples returns the code blocks of a page of the manual, with some texts replaced by others.
func examples(t *testing.T, page, language string, replacements ...string) (blocks []string) {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + page)
	harness.Must(t, err)
	for _, block := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		blocks = append(blocks, strings.NewReplacer(replacements...).Replace(block[1]))
	}
	// No test may reach a server that it hasn't started.
	if all := strings.Join(blocks, ""); all == "" || strings.Contains(all, "example.com") {
		t.Fatalf("%s has no %s, or names a server that has no stand-in:\n%s", page, language, all)
	}
	return blocks
}

// send makes a signed request that the SDK has no call for, or would spell its own way.
func send(t *testing.T, d *harness.Daemon, method, target, body string) (status int, answer string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, d.URL+target, strings.NewReader(body))
	harness.Must(t, err)
	digest, account := fmt.Sprintf("%x", sha256.Sum256([]byte(body))), harness.MainAccount()
	request.Header.Set("X-Amz-Content-Sha256", digest)
	keys := aws.Credentials{AccessKeyID: account.AccessKey, SecretAccessKey: account.SecretKey}
	harness.Must(t, v4.NewSigner().SignHTTP(t.Context(), keys, request, digest, "s3", "us-east-1", time.Now()))
	response, err := d.HTTPClient().Do(request)
	harness.Must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	harness.Must(t, err)
	return response.StatusCode, string(text)
}

func configure(t *testing.T, d *harness.Daemon, target, document string) {
	t.Helper()
	if status, answer := send(t, d, http.MethodPut, target, document); status != http.StatusOK {
		t.Fatalf("PUT %s: %d %s", target, status, answer)
	}
}

func head(t *testing.T, b harness.Bucket, key string) *s3.HeadObjectOutput {
	t.Helper()
	answer, err := b.Client.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: &b.Name, Key: &key})
	harness.Must(t, err)
	return answer
}

func keys(t *testing.T, b harness.Bucket) []string {
	t.Helper()
	all, err := b.Keys()
	harness.Must(t, err)
	return all
}

func versioned(t *testing.T, b harness.Bucket) harness.Bucket {
	t.Helper()
	_, err := b.Client.PutBucketVersioning(t.Context(), &s3.PutBucketVersioningInput{
		Bucket: &b.Name, VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	harness.Must(t, err)
	return b
}

func versions(t *testing.T, b harness.Bucket) *s3.ListObjectVersionsOutput {
	t.Helper()
	all, err := b.Client.ListObjectVersions(t.Context(), &s3.ListObjectVersionsInput{Bucket: &b.Name})
	harness.Must(t, err)
	return all
}

// keysOfMain replaces an example's pair of keys by those of the harness.
func keysOfMain(access, secret string) []string {
	return []string{access, harness.MainAccount().AccessKey, secret, harness.MainAccount().SecretKey}
}
