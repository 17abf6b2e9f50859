package s3

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/basaltstore/basalt/test/harness"
)

func (c caller) presign(line string, lifetime time.Duration, at time.Time, headers ...string) *http.Request {
	c.t.Helper()
	r := c.unsigned(fmt.Sprintf("%s?X-Amz-Expires=%.0f", line, lifetime.Seconds()), "", headers...)
	signed, _, err := newSigner().PresignHTTP(c.t.Context(), c.credentials(), r, "UNSIGNED-PAYLOAD", "s3", c.region, at)
	harness.Must(c.t, err)
	return c.unsigned(r.Method+" "+strings.TrimPrefix(signed, c.url), "")
}

func TestSignatures(t *testing.T) {
	_, c := serve(t, harness.Options{S3: "domains = [\"s3.test\"]\nregions = [\"us-east-1\", \"mars-1\"]"})
	c.ok("PUT /bkt/a%2Bb%20c", "plus")

	c.run(t, "a raw plus in a path stays a plus", func(_ *testing.T, c caller) {
		r := c.signed("GET /bkt/a%2Bb%20c", "")
		r.URL.RawPath = "/bkt/a+b%20c"
		c.send(r).is(200, "")
	})
	c.run(t, "spaces and repeats are folded for the signature only", func(_ *testing.T, c caller) {
		c.ok("PUT /bkt/folded", "", "X-Amz-Meta-A: one   two", "X-Amz-Meta-A: three")
		c.ok("HEAD /bkt/folded", "").has("X-Amz-Meta-A: one   two,three")
	})
	c.run(t, "the host is verified as it was received", func(_ *testing.T, c caller) {
		c.holds("/a%2Bb%20c", "plus", "Host: BKT.s3.test:8080")
		r := c.signed("GET /bkt/a%2Bb%20c", "")
		r.Host = "s3.test"
		c.send(r).is(403, "SignatureDoesNotMatch")
	})
	c.run(t, "a mismatch carries the canonical request", func(t *testing.T, c caller) {
		c.account.SecretKey = "wrong"
		a := c.do("GET /bkt/k?b=2&a=1", "").is(403, "SignatureDoesNotMatch")
		harness.Contains(t, a.text("CanonicalRequest"), "GET\n/bkt/k\na=1&b=2\nhost:")
		c.account.AccessKey = "UNKNOWN"
		c.do("GET /", "").is(403, "InvalidAccessKeyId")
	})
	c.run(t, "an unsigned x-amz header is refused", func(_ *testing.T, c caller) {
		r := c.signed("PUT /bkt/unsigned", "")
		r.Header.Set("X-Amz-Acl", "public-read")
		c.send(r).is(403, "AccessDenied").says("HeadersNotSigned", "x-amz-acl")
	})
	c.run(t, "signed query values count as headers", func(_ *testing.T, c caller) {
		r := c.presign("PUT /bkt/hoisted", time.Minute, time.Now(), "X-Amz-Sdk-Checksum-Algorithm: CRC32")
		c.send(r).is(200, "").has("X-Amz-Checksum-Crc32: AAAAAA==")
		c.ok("PUT /bkt/copied?x-amz-copy-source=bkt%2Fa%252Bb%2520c", "")
		c.holds("/bkt/copied", "plus")
	})
	c.run(t, "a presigned URL expires", func(_ *testing.T, c caller) {
		made := time.Now().Add(-time.Hour)
		c.send(c.presign("GET /bkt/a%2Bb%20c", 2*time.Hour, made)).is(200, "")
		c.send(c.presign("GET /bkt/a%2Bb%20c", time.Minute, made)).is(403, "AccessDenied")
		c.send(c.presign("GET /bkt/a%2Bb%20c", 8*24*time.Hour, made)).is(403, "AccessDenied")
	})
	c.run(t, "version 2", func(_ *testing.T, c caller) {
		sign := func(line string, headers ...string) *http.Request {
			return signer.SignV2(*c.unsigned(line, "", headers...), c.account.AccessKey, c.account.SecretKey, false)
		}
		c.send(sign("GET /bkt/a%2Bb%20c")).is(200, "")
		c.send(signer.PreSignV2(*c.unsigned("GET /bkt/a%2Bb%20c", ""), c.account.AccessKey, c.account.SecretKey, 600, false)).is(200, "")
		c.send(sign("GET /bkt", "Date: "+time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat))).is(403, "RequestTimeTooSkewed")
		c.send(sign("PUT /bkt/v2?x-amz-acl=public-read")).is(403, "AccessDenied")
	})
	c.run(t, "regions", func(_ *testing.T, c caller) {
		create := func(region string) answer {
			return c.do("PUT /far", "<CreateBucketConfiguration><LocationConstraint>"+region+"</LocationConstraint></CreateBucketConfiguration>")
		}
		create("venus-1").is(400, "InvalidLocationConstraint")
		create("mars-1").is(200, "")
		create("mars-1").is(409, "BucketAlreadyOwnedByYou")
		c.region = "mars-1"
		c.ok("GET /far?location", "").says("LocationConstraint", "mars-1")
		c.ok("GET /bkt?location", "").says("LocationConstraint", "")
		c.ok("HEAD /far", "").has("X-Amz-Bucket-Region: mars-1")
		c.ok("GET /?bucket-region=mars-1", "").says("Bucket/Name", "far")
		c.region = "US"
		c.do("GET /bkt", "").is(400, "AuthorizationHeaderMalformed").says("Region", "us-east-1")
	})
	c.run(t, "a tenant sees only its own buckets", func(_ *testing.T, c caller) {
		other := c.as(harness.OtherAccount())
		other.ok("GET /", "").says("Bucket/Name")
		other.do("PUT /bkt", "").is(409, "BucketAlreadyExists")
		for _, stranger := range []caller{other, c.anonymous()} {
			stranger.do("GET /bkt/a%2Bb%20c", "").is(403, "AccessDenied")
			stranger.do("GET /bkt/absent", "").is(403, "AccessDenied")
		}
		c.anonymous().ok("OPTIONS /", "")
	})
}

type hasher struct{ hash.Hash }

func (hasher) Close() {}

// chunkedPut frames a body in signed or unsigned chunks, with a trailing CRC32 if one is given.
func (c caller) chunkedPut(path, body, crc string, signed bool) *http.Request {
	r := c.unsigned("PUT "+path, body, "Content-Encoding: gzip")
	if crc != "" {
		r.Trailer = http.Header{"x-amz-checksum-crc32": {crc}}
	}
	if signed {
		return signer.StreamingSignV4(r, c.account.AccessKey, c.account.SecretKey, "", c.region, int64(len(body)), time.Now().UTC(), hasher{sha256.New()})
	}
	return c.signed("PUT "+path, fmt.Sprintf("%x\r\n%s\r\n0\r\nx-amz-checksum-crc32:%s\r\n\r\n", len(body), body, crc),
		"X-Amz-Content-Sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER", "X-Amz-Trailer: x-amz-checksum-crc32",
		"Content-Encoding: gzip, aws-chunked", fmt.Sprint("X-Amz-Decoded-Content-Length: ", len(body)))
}

// flipped changes a bit of a request's body on its way.
func flipped(t *testing.T, r *http.Request, fromEnd int) *http.Request {
	body, err := io.ReadAll(r.Body)
	harness.Must(t, err)
	body[len(body)-fromEnd] ^= 1
	r.Body = io.NopCloser(strings.NewReader(string(body)))
	return r
}

func TestBodiesAreVerifiedBeforeTheyAreStored(t *testing.T) {
	_, c := serve(t, harness.Options{})
	for _, size := range []int{1000, 64 << 10, 3 * mib} {
		body := noise(1, size)
		crc := sumOf("CRC32", body)
		for name, framing := range map[string]struct {
			crc    string
			signed bool
			status int
			code   string
		}{
			"signed":           {"", true, 403, "SignatureDoesNotMatch"},
			"signed-trailer":   {crc, true, 403, "SignatureDoesNotMatch"},
			"unsigned-trailer": {crc, false, 400, "BadDigest"},
		} {
			path := fmt.Sprint("/bkt/", name, size)
			c.send(flipped(t, c.chunkedPut(path, body, framing.crc, framing.signed), 500)).is(framing.status, framing.code)
			c.lacks(path)
			c.send(c.chunkedPut(path, body, framing.crc, framing.signed)).is(200, "")
			c.holds(path, body, checksumMode).has("Content-Encoding: gzip", "X-Amz-Checksum-Crc32: "+framing.crc)
		}
		c.send(flipped(t, c.signed("PUT /bkt/bad", body), 1)).is(400, "XAmzContentSHA256Mismatch")
		c.do("PUT /bkt/bad", body, "Content-MD5: "+sumOf("MD5", "other")).is(400, "BadDigest")
	}
	c.do("PUT /bkt/bad", "", "X-Amz-Content-Sha256: "+strings.Repeat("0", 64)).is(400, "XAmzContentSHA256Mismatch")
	c.send(c.chunkedPut("/bkt/bad", "", sumOf("CRC32", "other"), true)).is(400, "BadDigest")
	c.do("PUT /bkt/bad", "x", "Content-MD5: short").is(400, "InvalidDigest")
	c.do("PUT /bkt/bad", "x", "X-Amz-Content-Sha256: STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD").is(400, "InvalidArgument")
	c.send(flipped(t, c.signed("PUT /bkt?tagging", tagsDocument("a", "b")), 40)).is(400, "XAmzContentSHA256Mismatch")

	cutShort := c.sendHead(c.signed("PUT /bkt/bad", noise(2, mib), "X-Amz-Content-Sha256: UNSIGNED-PAYLOAD"))
	_, err := io.WriteString(cutShort, noise(2, mib-1))
	harness.Must(t, err)
	harness.Must(t, cutShort.CloseWrite())
	cutShort.expect("400")
	c.lacks("/bkt/bad")
}

// exchange is a connection on which a test sends and reads the pieces of a request itself.
type exchange struct {
	*net.TCPConn
	t     testing.TB
	lines *bufio.Reader
}

func (c caller) sendHead(r *http.Request) exchange {
	c.t.Helper()
	conn, err := net.Dial("tcp", r.URL.Host)
	harness.Must(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	harness.Must(c.t, conn.SetDeadline(time.Now().Add(harness.Patience)))
	var head strings.Builder
	fmt.Fprintf(&head, "%s %s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n", r.Method, r.URL.RequestURI(), r.Host, r.ContentLength)
	harness.Must(c.t, r.Header.Write(&head))
	_, err = io.WriteString(conn, head.String()+"\r\n")
	harness.Must(c.t, err)
	return exchange{conn.(*net.TCPConn), c.t, bufio.NewReader(conn)}
}

// expect reads the head of an answer, and returns it as it was sent.
func (e exchange) expect(status string) (head string) {
	e.t.Helper()
	for !strings.HasSuffix(head, "\r\n\r\n") {
		line, err := e.lines.ReadString('\n')
		harness.Must(e.t, err)
		head += line
	}
	if !strings.HasPrefix(head, "HTTP/1.1 "+status) {
		e.t.Fatalf("got %q, want the status %s", head, status)
	}
	return head
}

func TestContinueComesOnlyAfterTheAccessCheck(t *testing.T) {
	_, c := serve(t, harness.Options{})
	const expect = "Expect: 100-continue"
	part := c.begin("/bkt/parts").partLine(1)
	for _, request := range [][2]string{
		{"PUT /bkt/k", ""}, {"PUT /bkt/k", "small"}, {"PUT /bkt/k", noise(1, mib)}, {part, ""}, {part, "part"},
		{"PUT /bkt?tagging", tagsDocument("a", "b")},
	} {
		line, body := request[0], request[1]
		harness.Contains(t, c.sendHead(c.as(harness.OtherAccount()).signed(line, body, expect)).expect("403"), "\r\nConnection: close")
		e := c.sendHead(c.signed(line, body, expect))
		e.expect("100")
		_, err := io.WriteString(e, body)
		harness.Must(t, err)
		e.expect("20")
	}

	large := strings.Repeat("x", 24*mib)
	stillSending := c.sendHead(c.anonymous().signed("PUT /bkt/k", large))
	_, err := io.WriteString(stillSending, large)
	harness.Must(t, err)
	stillSending.expect("403")
}
