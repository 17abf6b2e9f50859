package grid

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/minio/minio-go/v7/pkg/signer"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

const (
	mib          = 1 << 20
	writtenBytes = "basalt_grid_direct_written_bytes_total"
	readBytes    = "basalt_grid_direct_read_bytes_total"
)

func TestLargeBodiesBypassTheHead(t *testing.T) {
	t.Parallel()
	options := harness.Options{
		Grid: "lease = \"10s\"\nsilence = \"4s\"\nhold = \"9s\"\n", Admin: true, TLS: true, Mount: true,
		Extra: "bucket_quotas = { limited-head = \"1MiB\", limited-node = \"1MiB\" }\n",
	}
	g := gridtest.Start(t, gridtest.Options{Node: options})
	head := g.Head()
	node := g.Others(head)[0]
	newBucket(t, node, "bucket")
	t.Run("counters", func(t *testing.T) { bypassShowsInCounters(t, head, node) })
	t.Run("same answers", func(t *testing.T) { answersAreTheHeads(t, head, node) })
	t.Run("damage", func(t *testing.T) { damageIsHealed(t, g, node) })
	for _, f := range []fault{killed(), frozen()} {
		t.Run(f.name, func(t *testing.T) { nothingLeaks(t, g, f) })
	}
}

func metric(n *gridtest.Node, name string) float64 {
	value, _ := n.Metric(name)
	return value
}

// sentBy returns the bytes that a node's machine has sent.
func sentBy(t *testing.T, n *gridtest.Node) (sent float64) {
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/dev", n.PID()))
	harness.Must(t, err)
	for line := range strings.Lines(string(table)) {
		if name, counts, found := strings.Cut(line, ":"); found && strings.TrimSpace(name) != "lo" {
			count, err := strconv.ParseFloat(strings.Fields(counts)[8], 64)
			harness.Must(t, err)
			sent += count
		}
	}
	return sent
}

func bypassShowsInCounters(t *testing.T, head, node *gridtest.Node) {
	const size = 16 * mib
	b, body := through(node, "bucket"), harness.Noise(1, size)
	// A mount sends the start of a file through the head.
	source, longer := t.TempDir()+"/source", harness.Noise(2, size+2*mib+12345)
	harness.Must(t, os.WriteFile(source, longer, 0o600))
	// Through the head, each of these would have it send the whole size or more. It has a third of the shards.
	for _, step := range []struct {
		name, counter, total string
		do                   func()
	}{
		{"a PUT", writtenBytes, "basalt_s3_received_bytes_total", func() { harness.Must(t, b.Put("large", body)) }},
		{"a GET", readBytes, "basalt_s3_sent_bytes_total", func() { expectObject(t, b, "large", body) }},
		{"a write of the mount", writtenBytes, "", func() {
			harness.Run(t, "dd", "if="+source, "of="+node.Mount+"/bucket/written", "bs=100K", "conv=fsync")
		}},
		{"a read of the mount", readBytes, "", func() {
			harness.Must(t, b.Put("file", body))
			if got, err := os.ReadFile(node.Mount + "/bucket/file"); err != nil || !bytes.Equal(got, body) {
				t.Fatalf("the mount gives %d other bytes; error %v", len(got), err)
			}
		}},
	} {
		// The head also sends the journal's rings, at times of its own, and a kernel may read in small pieces.
		harness.Eventually(t, step.name+" to bypass the head", func() bool {
			direct, total, sent := metric(node, step.counter), metric(head, step.total), sentBy(t, head)
			step.do()
			return sentBy(t, head)-sent < 0.7*size && metric(node, step.counter)-direct > 0.9*size &&
				(step.total == "" || metric(head, step.total)-total == size)
		})
	}
	expectObject(t, b, "written", longer)
	written, err := b.Client.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: &b.Name, Key: new("written")})
	if harness.Must(t, err); *written.ETag != fmt.Sprintf(`"%x"`, md5.Sum(longer)) {
		t.Fatalf("the ETag of what the mount wrote in order is %s, and not its MD5", *written.ETag)
	}
	harness.Eventually(t, "the loans to end", func() bool { return metric(head, "basalt_grid_loans") == 0 })
}

// rawClient sends requests as they are written, with "BUCKET" for the name of its bucket.
type rawClient struct {
	*testing.T
	url, suffix string
	client      *http.Client
}

func (c rawClient) unsigned(line string, body []byte, headers ...string) *http.Request {
	method, path, _ := strings.Cut(strings.ReplaceAll(line, "BUCKET", c.suffix), " ")
	r, err := http.NewRequestWithContext(c.Context(), method, c.url+path, bytes.NewReader(body))
	harness.Must(c, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	return r
}

func (c rawClient) signed(line string, body []byte, headers ...string) *http.Request {
	r, account := c.unsigned(line, body, headers...), harness.MainAccount()
	payload := cmp.Or(r.Header.Get("X-Amz-Content-Sha256"), "UNSIGNED-PAYLOAD")
	r.Header.Set("X-Amz-Content-Sha256", payload)
	r.ContentLength = 0 // so that it isn't signed
	keys := aws.Credentials{AccessKeyID: account.AccessKey, SecretAccessKey: account.SecretKey}
	harness.Must(c, v4.NewSigner().SignHTTP(c.Context(), keys, r, payload, "s3", "us-east-1", time.Now()))
	r.ContentLength = int64(len(body))
	return r
}

type closingHash struct{ hash.Hash }

func (closingHash) Close() {}

func (c rawClient) signedChunks(line string, body []byte, crc string) *http.Request {
	r, account := c.unsigned(line, body), harness.MainAccount()
	if crc != "" {
		r.Trailer = http.Header{"x-amz-checksum-crc32": {crc}}
	}
	return signer.StreamingSignV4(r, account.AccessKey, account.SecretKey, "", "us-east-1", int64(len(body)), time.Now().UTC(), closingHash{sha256.New()})
}

func (c rawClient) unsignedChunks(line string, body []byte, crc string) *http.Request {
	return c.signed(line, fmt.Appendf(nil, "%x\r\n%s\r\n0\r\nx-amz-checksum-crc32:%s\r\n\r\n", len(body), body, crc),
		"X-Amz-Content-Sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER", "X-Amz-Trailer: x-amz-checksum-crc32",
		"Content-Encoding: aws-chunked", fmt.Sprint("X-Amz-Decoded-Content-Length: ", len(body)))
}

// flipped changes a bit near the end of a request's body.
func (c rawClient) flipped(r *http.Request) *http.Request {
	body, err := io.ReadAll(r.Body)
	harness.Must(c, err)
	body[len(body)-500] ^= 1
	r.Body = io.NopCloser(bytes.NewReader(body))
	return r
}

func withoutLength(r *http.Request) *http.Request {
	r.ContentLength = -1
	return r
}

func (c rawClient) send(r *http.Request) (*http.Response, []byte) {
	answer, err := c.client.Do(r)
	harness.Must(c, err)
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	harness.Must(c, err)
	return answer, body
}

// element returns the text of the first XML element of a name.
func element(document []byte, name string) string {
	if match := regexp.MustCompile("<" + name + ">([^<]*)").FindSubmatch(document); match != nil {
		return string(match[1])
	}
	return ""
}

// expect checks an answer's status, and its bytes or its code. It returns all of it that doesn't vary.
func (c rawClient) expect(r *http.Request, status int, want string) string {
	c.Helper()
	answer, body := c.send(r)
	got := string(body)
	if answer.StatusCode >= http.StatusBadRequest {
		got = element(body, "Code")
	}
	if answer.StatusCode != status || got != want {
		c.Errorf("%s %s gives %d with %.40q, and not %d with %.40q", r.Method, r.URL, answer.StatusCode, got, status, want)
	}
	for _, varying := range []string{"Date", "Last-Modified", "Location", "X-Amz-Request-Id", "X-Amz-Version-Id"} {
		answer.Header.Del(varying)
	}
	if status >= http.StatusBadRequest {
		return element(body, "Message")
	}
	return fmt.Sprint(r.Method, answer.Header)
}

func base64Of(sum []byte) string { return base64.StdEncoding.EncodeToString(sum) }

func crcOf(body []byte) string {
	return base64Of(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(body)))
}

// script makes large requests of every kind, and returns what their answers have said.
func (c rawClient) script() (transcript []string) {
	expect := func(r *http.Request, status int, want string) {
		c.Helper()
		transcript = append(transcript, c.expect(r, status, want))
	}
	noise, text := harness.Noise(2, 4*mib+300_000), bytes.Repeat([]byte("a line of text\n"), 40_000)
	small, wrong := noise[:400_000], crcOf(nil)
	sum, digest, secretSum := sha256.Sum256(small), md5.Sum(small), md5.Sum(noise[:32])
	customer := []string{
		"X-Amz-Server-Side-Encryption-Customer-Algorithm: AES256", "X-Amz-Server-Side-Encryption-Customer-Key: " + base64Of(noise[:32]),
		"X-Amz-Server-Side-Encryption-Customer-Key-MD5: " + base64Of(secretSum[:]),
	}
	const put, get = "PUT /BUCKET/key", "GET /BUCKET/key"
	stores := func(r *http.Request, body []byte, headers ...string) {
		c.Helper()
		expect(r, http.StatusOK, "")
		expect(c.signed(get, nil, append(headers, "X-Amz-Checksum-Mode: ENABLED")...), http.StatusOK, string(body))
		if len(body) > 300_000 {
			expect(c.signed(get, nil, append(headers, "Range: bytes=33000-")...), http.StatusPartialContent, string(body[33000:]))
		}
	}
	expect(c.signed("PUT /BUCKET", nil), http.StatusOK, "")
	stores(c.signed(put, noise, "Expect: 100-continue", "X-Amz-Sdk-Checksum-Algorithm: SHA256"), noise)
	expect(c.signed(get, nil, "Range: bytes=4000001-4200000"), http.StatusPartialContent, string(noise[4000001:4200001]))
	stores(c.signed(put, text, "X-Amz-Server-Side-Encryption: AES256"), text)
	stores(c.signed(put, small, customer...), small, customer...)
	stores(c.signed(put, text), text)
	stores(withoutLength(c.signed(put, small)), small)
	stores(withoutLength(c.signed(put, text[:10])), text[:10])
	stores(c.signedChunks(put, small, ""), small)
	stores(c.signedChunks(put, small, crcOf(small)), small)
	stores(c.unsignedChunks(put, small, crcOf(small)), small)
	stores(c.signed(put, small, "X-Amz-Content-Sha256: "+hex.EncodeToString(sum[:]), "Content-MD5: "+base64Of(digest[:])), small)

	expect(c.flipped(c.signedChunks(put, small, "")), http.StatusForbidden, "SignatureDoesNotMatch")
	expect(c.signedChunks(put, small, wrong), http.StatusBadRequest, "BadDigest")
	expect(c.flipped(c.unsignedChunks(put, small, crcOf(small))), http.StatusBadRequest, "BadDigest")
	expect(c.unsignedChunks(put, small, ""), http.StatusBadRequest, "MalformedTrailerError")
	expect(c.signed(put, text, "X-Amz-Content-Sha256: "+hex.EncodeToString(sum[:])), http.StatusBadRequest, "XAmzContentSHA256Mismatch")
	expect(c.signed(put, text, "Content-MD5: "+base64Of(digest[:])), http.StatusBadRequest, "BadDigest")
	expect(c.signed(put, text, "If-None-Match: *", "Expect: 100-continue"), http.StatusPreconditionFailed, "PreconditionFailed")
	expect(c.signed(get, nil), http.StatusOK, string(small))
	expect(c.signed("PUT /limited-BUCKET", nil), http.StatusOK, "")
	expect(withoutLength(c.signed("PUT /limited-BUCKET/key", noise)), http.StatusForbidden, "QuotaExceeded")

	answer, _ := c.send(c.signed(put, text, fmt.Sprint("X-Amz-Write-Offset-Bytes: ", len(small))))
	_, appended := c.send(c.signed(get, nil))
	_, created := c.send(c.signed("POST /BUCKET/key?uploads", nil, "X-Amz-Checksum-Algorithm: CRC32"))
	expect(c.signed(put+"?partNumber=1&uploadId="+element(created, "UploadId"), small), http.StatusOK, "")
	if answer.StatusCode != http.StatusOK || string(appended) != string(small)+string(text) {
		c.Errorf("an append gives %d, and leaves %d bytes", answer.StatusCode, len(appended))
	}
	return transcript
}

func answersAreTheHeads(t *testing.T, head, node *gridtest.Node) {
	run := func(n *gridtest.Node, suffix string) []string {
		client := n.HTTPClient()
		client.Transport.(*http.Transport).ExpectContinueTimeout = harness.Patience
		return rawClient{t, n.TLSURL, suffix, client}.script()
	}
	before := metric(node, writtenBytes)
	want, got := run(head, "head"), run(node, "node")
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("answer %d is\n%s\nand the head's is\n%s", i, got[i], want[i])
		}
	}
	if written := metric(node, writtenBytes) - before; written < 14*mib {
		t.Errorf("the node has written only %.0f bytes itself", written)
	}
}

// placesOf returns where a sparse image has a block.
func placesOf(image *os.File, block []byte) (offsets []int64) {
	piece := make([]byte, mib)
	for at, err := image.Seek(0, unix.SEEK_DATA); err == nil; at, err = image.Seek(at+mib, unix.SEEK_DATA) {
		n, _ := image.ReadAt(piece, at) // it is short at the end
		for i := 0; i+len(block) <= n; i += len(block) {
			if bytes.Equal(piece[i:][:len(block)], block) {
				offsets = append(offsets, at+int64(i))
			}
		}
	}
	return offsets
}

// damageIsHealed changes a byte of a data shard on its drive.
func damageIsHealed(t *testing.T, g *gridtest.Grid, node *gridtest.Node) {
	b, body := through(node, "bucket"), harness.Noise(3, mib)
	harness.Must(t, b.Put("damaged", body))
	shard := body[mib/4:][:4096]
	find := func(visit func(image *os.File, offset int64)) (copies int) {
		for _, n := range g.Nodes {
			for _, path := range n.Drives {
				image, err := os.OpenFile(path, os.O_RDWR, 0)
				harness.Must(t, err)
				for _, offset := range placesOf(image, shard) {
					copies++
					visit(image, offset)
				}
				harness.Must(t, image.Close())
			}
		}
		return copies
	}
	if find(func(image *os.File, offset int64) {
		_, err := image.WriteAt([]byte{^shard[0]}, offset)
		harness.Must(t, cmp.Or(err, image.Sync()))
	}) != 1 {
		t.Fatal("the shard is not on one drive")
	}
	c := rawClient{t, node.URL, "", node.HTTPClient()}
	relayed := metric(node, "basalt_grid_direct_relayed_bytes_total")
	c.expect(c.signed("GET /bucket/damaged", nil, "Range: bytes=0-600000"), http.StatusPartialContent, string(body[:600001]))
	if metric(node, "basalt_grid_direct_relayed_bytes_total") == relayed {
		t.Error("the node has not met the damage")
	}
	harness.Eventually(t, "the shard to be healed", func() bool { return find(func(*os.File, int64) {}) > 0 })
}

// nothingLeaks has a node fail in the middle of an upload, and of the download of an object that is then deleted.
func nothingLeaks(t *testing.T, g *gridtest.Grid, f fault) {
	head := g.Head()
	node, b, body := g.Others(head)[0], through(head, "bucket"), harness.Noise(4, 48*mib)
	used := func() float64 { return metric(head, "basalt_pool_used_bytes") }
	before := used()
	harness.Must(t, b.Put("downloaded", body))
	c := rawClient{t, node.URL, "", node.HTTPClient()}
	download, err := c.client.Do(c.signed("GET /bucket/downloaded", nil))
	harness.Must(t, err)
	defer download.Body.Close()
	harness.Must(t, b.Delete("downloaded"))

	upload, written := c.signed("PUT /bucket/uploaded", body), metric(node, writtenBytes)
	source, sink := io.Pipe()
	upload.Body = source
	status := make(chan int, 1)
	go func() {
		defer close(status)
		if answer, err := c.client.Do(upload); err == nil {
			status <- answer.StatusCode
			answer.Body.Close()
		}
	}()
	go func() {
		_, _ = sink.Write(body[:len(body)-1]) // it fails with the node
	}()
	harness.Eventually(t, "half of the upload to be on the drives", func() bool { return metric(node, writtenBytes)-written >= 24*mib })
	f.inflict(g, node)
	harness.Eventually(t, "the space to come back", func() bool { return used() < before+16*mib && metric(head, "basalt_grid_loans") == 0 })

	// This takes the same space, which the node may still try to use.
	other := harness.Noise(5, 16*mib)
	harness.Must(t, b.Put("other", other))
	f.heal(node)
	harness.Must(t, sink.Close())
	if got, _ := io.ReadAll(download.Body); <-status == http.StatusOK || !bytes.HasPrefix(body, got) {
		t.Error("the upload has succeeded, or the download has wrong bytes")
	}
	g.AwaitWhole()
	expectObject(t, through(node, "bucket"), "other", other)
	_, err = b.Get("uploaded")
	expectCode(t, err, "NoSuchKey")
}
