package harness

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
)

// CertificateFile returns the path of the certificate that the daemon generates.
func (d *Daemon) CertificateFile() string { return d.StateDir + "/tls/cert.pem" }

// HTTPClient returns a client that trusts the generated certificate and uses no proxy.
func (d *Daemon) HTTPClient() *http.Client {
	roots := x509.NewCertPool()
	if pem, err := os.ReadFile(d.CertificateFile()); err == nil {
		roots.AppendCertsFromPEM(pem)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 64, DisableCompression: true}
	d.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{
		Transport: transport, Timeout: Patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// Client returns an S3 client for the main tenant's root.
func (d *Daemon) Client(changes ...func(*s3.Options)) *s3.Client {
	return d.ClientFor(MainAccount().AccessKey, MainAccount().SecretKey, changes...)
}

// ClientFor returns a client with the keys given, or an anonymous one if they are empty. It never
// retries, and reads no file, environment variable or metadata service. Its checksums are the SDK's default.
func (d *Daemon) ClientFor(accessKey, secretKey string, changes ...func(*s3.Options)) *s3.Client {
	options := s3.Options{
		BaseEndpoint: aws.String(d.URL), Region: "us-east-1", UsePathStyle: true,
		HTTPClient: sdkClient{d.HTTPClient()}, Retryer: aws.NopRetryer{}, Credentials: aws.AnonymousCredentials{},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	}
	if accessKey != "" {
		options.Credentials = credentials.NewStaticCredentialsProvider(accessKey, secretKey, "")
	}
	return s3.New(options, changes...)
}

// sdkClient hides the WriteTo of a request's body. The SDK closes the body when the answer begins. If
// net/http looks for the body's end only then, WriteTo fails, and the answer is cut off with the connection.
type sdkClient struct{ client *http.Client }

func (c sdkClient) Do(request *http.Request) (*http.Response, error) {
	if request.Body != nil && request.Body != http.NoBody {
		request.Body = struct{ io.ReadCloser }{request.Body}
	}
	return c.client.Do(request)
}

// NewClient is ClientFor for a daemon that the harness didn't start.
func NewClient(t testing.TB, url, accessKey, secretKey string) *s3.Client {
	return (&Daemon{Process: Process{t: t}, URL: url}).ClientFor(accessKey, secretKey)
}

// OverTLS is a change for Client and ClientFor.
func (d *Daemon) OverTLS(options *s3.Options) { options.BaseEndpoint = aws.String(d.TLSURL) }

// ErrorCode returns the S3 code of an error: "" for nil, and the whole text if it has no code.
func ErrorCode(err error) string {
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		return api.ErrorCode()
	} else if err != nil {
		return err.Error()
	}
	return ""
}

// Bucket is a client's shorthand for one bucket.
type Bucket struct {
	Client *s3.Client
	Name   string
}

// NewBucket creates a bucket.
func NewBucket(t testing.TB, client *s3.Client, name string) Bucket {
	t.Helper()
	_, err := client.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &name})
	Must(t, err)
	return Bucket{client, name}
}

// Put stores an object.
func (b Bucket) Put(key string, body []byte) error {
	_, err := b.Client.PutObject(context.Background(), &s3.PutObjectInput{Bucket: &b.Name, Key: &key, Body: bytes.NewReader(body)})
	return err
}

// Get returns an object's bytes.
func (b Bucket) Get(key string) ([]byte, error) {
	object, err := b.Client.GetObject(context.Background(), &s3.GetObjectInput{Bucket: &b.Name, Key: &key})
	if err != nil {
		return nil, err
	}
	defer object.Body.Close()
	return io.ReadAll(object.Body)
}

// Delete removes an object.
func (b Bucket) Delete(key string) error {
	_, err := b.Client.DeleteObject(context.Background(), &s3.DeleteObjectInput{Bucket: &b.Name, Key: &key})
	return err
}

// Keys lists the whole bucket.
func (b Bucket) Keys() ([]string, error) {
	var keys []string
	for pages := s3.NewListObjectsV2Paginator(b.Client, &s3.ListObjectsV2Input{Bucket: &b.Name}); pages.HasMorePages(); {
		page, err := pages.NextPage(context.Background())
		if err != nil {
			return nil, err
		}
		for _, object := range page.Contents {
			keys = append(keys, *object.Key)
		}
	}
	return keys, nil
}

// Noise returns bytes that don't compress, the same for the same seed.
func Noise(seed uint64, size int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(noise)
	return noise
}
