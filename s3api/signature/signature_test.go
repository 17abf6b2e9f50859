package signature

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"hash"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	miniosigner "github.com/minio/minio-go/v7/pkg/signer"

	"github.com/basaltstore/basalt/s3api/chunked"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/uri"
)

// The signatures of these tests are made by two clients' own libraries.

const accessKey, secret = "KEY/WITH/SLASH", "secret"

func newRequest(t testing.TB, key, prefix, note string) *http.Request {
	target := uri.AppendComponent(append(uri.AppendPath([]byte("http://s3.test:9000/b/"), key), "?acl&prefix="...), prefix)
	r, err := http.NewRequest(http.MethodPut, string(target), nil)
	if err != nil {
		t.Fatal(err)
	}
	r.Header["X-Amz-Meta-Note"] = []string{note, "second"}
	return r
}

func wire(t testing.TB, r *http.Request) string {
	var text strings.Builder
	if err := r.Write(&text); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

func signV4(t testing.TB, r *http.Request, place Place, now time.Time) string {
	credentials := aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secret}
	s := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping, o.DisableHeaderHoisting = true, true })
	var err error
	if place == InHeader {
		r.Header.Set("X-Amz-Content-Sha256", UnsignedPayload)
		err = s.SignHTTP(context.Background(), credentials, r, UnsignedPayload, "s3", "us-east-1", now)
	} else {
		var signed string
		r.URL.RawQuery += "&X-Amz-Expires=3600"
		signed, _, err = s.PresignHTTP(context.Background(), credentials, r, UnsignedPayload, "s3", "us-east-1", now)
		_, r.URL.RawQuery, _ = strings.Cut(signed, "?")
	}
	if err != nil {
		t.Fatal(err)
	}
	return wire(t, r)
}

type received struct {
	*http.Request
	target uri.Target
	claim  Claim
}

// receive checks a request as the server does, and returns the code of its refusal.
func receive(text, secret string, now time.Time) (r received, code s3err.Code) {
	var err error
	if r.Request, err = http.ReadRequest(bufio.NewReader(strings.NewReader(text))); err != nil {
		return r, s3err.BadRequest
	}
	if err = r.target.Parse(r.RequestURI, r.Host, nil); err == nil {
		r.claim, err = Parse(r.Request, r.target.Query)
	}
	if err == nil && r.claim.Version != Anonymous {
		err = new(Verifier).Verify(&r.claim, r.Request, &r.target, secret, now)
	}
	if err != nil {
		code = s3err.From(err).Code
	}
	return r, code
}

func signedInEveryWay(t testing.TB, now time.Time) map[string]string {
	request := func() *http.Request { return newRequest(t, "a b/../c", "p", "note") }
	return map[string]string{
		"version 4 in a header": signV4(t, request(), InHeader, now),
		"version 4 presigned":   signV4(t, request(), InQuery, now),
		"version 2 in a header": wire(t, miniosigner.SignV2(*request(), accessKey, secret, false)),
		"version 2 presigned":   wire(t, miniosigner.PreSignV2(*request(), accessKey, secret, 3600, false)),
	}
}

func TestASignatureCoversWhatTheRequestMeans(t *testing.T) {
	now := time.Now()
	for name, text := range signedInEveryWay(t, now) {
		if r, code := receive(text, secret, now); code != "" || r.claim.AccessKey != accessKey {
			t.Errorf("%s: the key %q got %q", name, r.claim.AccessKey, code)
		}
		if _, code := receive(text, "another", now); code != s3err.SignatureDoesNotMatch {
			t.Errorf("%s under another secret: got %q", name, code)
		}
		for _, change := range [][2]string{
			{"PUT ", "DELETE "}, {"/b/", "/c/"}, {"/../", "/"}, {"acl", "tagging"}, {": note", ": other"},
			{"\r\nHost", "\r\nX-Amz-Acl: public-read\r\nHost"}, {" HTTP/1.1", "&versionId=null HTTP/1.1"},
		} {
			if _, code := receive(strings.Replace(text, change[0], change[1], 1), secret, now); code.Status() != http.StatusForbidden {
				t.Errorf("%s with %q for %q: got %q", name, change[1], change[0], code)
			}
		}
	}
}

func TestASignatureHasItsTime(t *testing.T) {
	now := time.Now()
	for name, text := range signedInEveryWay(t, now) {
		lifetime, late := MaxSkew, s3err.RequestTimeTooSkewed
		if strings.HasSuffix(name, "presigned") {
			lifetime, late = time.Hour, s3err.AccessDenied
		}
		want := map[time.Duration]s3err.Code{lifetime - time.Minute: "", lifetime + time.Minute: late, time.Minute - MaxSkew: ""}
		if name != "version 2 presigned" { // which doesn't say when it was made
			want[-MaxSkew-time.Minute] = late
		}
		for age, want := range want {
			if _, code := receive(text, secret, now.Add(age)); code != want {
				t.Errorf("%s at the age of %v: got %q, want %q", name, age, code, want)
			}
		}
	}
}

func FuzzWhatTheSDKSignsIsAccepted(f *testing.F) {
	f.Add("a+b c//ü/..", "x y&z=+/~", "two   spaces")
	f.Add("/%2F\x00\xff", "", "é")
	f.Fuzz(func(t *testing.T, key, prefix, note string) {
		// The SDK folds only spaces.
		note = strings.Trim(strings.Map(func(c rune) rune { return max(c, ' ') }, strings.ReplaceAll(note, "\x7f", "")), " ")
		now := time.Now()
		for _, place := range []Place{InHeader, InQuery} {
			if r, code := receive(signV4(t, newRequest(t, key, prefix, "<"+note+">"), place, now), secret, now); code != "" || r.target.Key != key {
				t.Fatalf("got the key %q and the code %q", r.target.Key, code)
			}
		}
	})
}

func FuzzNothingPassesWithoutTheSecret(f *testing.F) {
	now := time.Now()
	for _, text := range signedInEveryWay(f, now) {
		f.Add(text)
	}
	for _, authorization := range []string{"AWS :", "AWS4-HMAC-SHA256 Credential=////,SignedHeaders=;,Signature=0", "Bearer x"} {
		f.Add("GET / HTTP/1.1\r\nHost: h\r\nX-Amz-Date: 20300101T000000Z\r\nAuthorization: " + authorization + "\r\n\r\n")
	}
	f.Fuzz(func(t *testing.T, text string) {
		if r, code := receive(text, "a secret that signed nothing", now); code == s3err.InternalError || code == "" && r.claim.Version != Anonymous {
			t.Fatalf("got %q for %+v", code, r.claim)
		}
	})
}

type hasher struct{ hash.Hash }

func (hasher) Close() {}

func TestSignedChunksAndTrailersAreVerified(t *testing.T) {
	now, data := time.Now().UTC(), bytes.Repeat([]byte("0123456789"), 15000)
	for _, trailer := range []string{"", "x-amz-checksum-crc32"} {
		r := newRequest(t, "k", "", "note")
		if r.Body = io.NopCloser(bytes.NewReader(data)); trailer != "" {
			r.Trailer = http.Header{trailer: {"c3VtMQ=="}}
		}
		text := wire(t, miniosigner.StreamingSignV4(r, accessKey, secret, "", "us-east-1", int64(len(data)), now, hasher{sha256.New()}))
		read := func(text string) ([]byte, error) {
			r, code := receive(text, secret, now)
			if code != "" {
				t.Fatal(code)
			}
			return io.ReadAll(chunked.NewReader(r.Body, chunked.Framing{Length: int64(len(data)), Signatures: r.claim.Chain(), Trailer: trailer}))
		}
		if got, err := read(text); err != nil || !bytes.Equal(got, data) {
			t.Errorf("with the trailer %q: %d bytes, %v", trailer, len(got), err)
		}
		changed := strings.Replace(text, "c3VtMQ==", "c3VtMg==", 1)
		if trailer == "" {
			changed = strings.Replace(text, "01234567890", "01234567891", 1)
		}
		if _, err := read(changed); err == nil || s3err.From(err).Code != s3err.SignatureDoesNotMatch {
			t.Errorf("a changed body with the trailer %q: got %v", trailer, err)
		}
	}
}

func TestAFormsSignatureCoversItsPolicy(t *testing.T) {
	now := time.Now().UTC()
	for _, fields := range []map[string]string{
		{"policy": "e30=", "awsaccesskeyid": accessKey, "signature": miniosigner.PostPresignSignatureV2("e30=", secret)},
		{
			"policy": "e30=", "x-amz-algorithm": algorithmV4, "x-amz-date": now.Format(stampLayout),
			"x-amz-credential": miniosigner.GetCredential(accessKey, "us-east-1", now, "s3"),
			"x-amz-signature":  miniosigner.PostPresignSignatureV4("e30=", now, secret, "us-east-1"),
		},
	} {
		c, err := ParseForm(func(name string) string { return fields[name] })
		if err != nil || c.VerifyForm("e30=", secret) != nil || c.VerifyForm("W10=", secret) == nil || c.VerifyForm("e30=", "another") == nil {
			t.Errorf("%v isn't accepted with just its own policy and secret: %v", fields, err)
		}
	}
}
