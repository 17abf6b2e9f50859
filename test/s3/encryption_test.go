package s3

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

const aes256 = "X-Amz-Server-Side-Encryption: AES256"

func customerKey(prefix, key string) []string {
	prefix += "-Server-Side-Encryption-Customer-"
	return []string{prefix + "Algorithm: AES256", prefix + "Key: " + base64.StdEncoding.EncodeToString([]byte(key)), prefix + "Key-MD5: " + sumOf("MD5", key)}
}

// filesWith returns, for each needle, the files below a folder that hold it. It passes over their holes.
func filesWith(t *testing.T, folder string, needles ...string) map[string][]string {
	found := map[string][]string{}
	harness.Must(t, filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		for start, err := file.Seek(0, unix.SEEK_DATA); err == nil; start, err = file.Seek(start, unix.SEEK_DATA) {
			end, err := file.Seek(start, unix.SEEK_HOLE)
			harness.Must(t, err)
			data := make([]byte, end-start)
			_, err = file.ReadAt(data, start)
			harness.Must(t, err)
			for _, needle := range needles {
				if bytes.Contains(data, []byte(needle)) {
					found[needle] = append(found[needle], path)
				}
			}
			start = end
		}
		return nil
	}))
	return found
}

func TestEncryptedBytesAreNowhereInPlainText(t *testing.T) {
	// Noise doesn't compress, so that only encryption can hide it.
	d, c := serve(t, harness.Options{TLS: true, Extra: withKeyFile + "[audit]\ndir = \"audit\""})
	c.url = d.TLSURL
	key := noise(1000, 32)
	c.ok("PUT /sealed", "")
	c.ok("PUT /sealed?encryption", "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>"+
		"<SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>")
	c.ok("GET /sealed?encryption", "").says("SSEAlgorithm", "AES256")

	var secret, open []string
	store := func(samples *[]string, path string, write, read []string, answered string) {
		for _, size := range []int{24, 3000, mib} {
			seed := uint64(len(secret) + len(open))
			body, part := noise(seed, size), noise(seed+1, size)
			*samples = append(*samples, body[:24], part[:24])
			c.ok(fmt.Sprint("PUT ", path, size), body, write...).has(answered)
			c.holds(fmt.Sprint(path, size), body[3:20], append(read, "Range: bytes=3-19")...).has(answered)
			c.begin(path, write...).add(part, read...).has(answered)
		}
	}
	sseC := customerKey("X-Amz", key)
	store(&open, "/bkt/plain", nil, nil, "X-Amz-Server-Side-Encryption: ")
	store(&secret, "/bkt/header", []string{aes256}, nil, aes256)
	store(&secret, "/sealed/default", nil, nil, aes256)
	store(&secret, "/bkt/customer", sseC, sseC, sseC[2])
	d.Options.Extra = strings.Replace(d.Options.Extra, withKeyFile, withKeyFile+"always = true\n", 1)
	d.WriteConfig()
	d.Restart()
	c.http.CloseIdleConnections()
	store(&secret, "/bkt/always", nil, nil, aes256)

	d.Kill()
	secret = append(secret, key, base64.StdEncoding.EncodeToString([]byte(key)))
	found := filesWith(t, d.Dir, append(open, secret...)...)
	for i, sample := range open {
		if found[sample] == nil {
			t.Errorf("the search misses the unencrypted sample %d", i)
		}
	}
	for i, sample := range secret {
		if found[sample] != nil {
			t.Errorf("the secret sample %d is in %q", i, found[sample])
		}
	}
}

func TestCustomerKeys(t *testing.T) {
	d, c := serve(t, harness.Options{TLS: true})
	first, second, body := noise(1, 32), noise(2, 32), strings.Repeat("compressible text ", mib)
	with := func(key string) []string { return customerKey("X-Amz", key) }
	c.do("PUT /bkt/k", "", with(first)...).is(400, "InvalidArgument")
	c.url = d.TLSURL
	c.do("PUT /bkt/k", "", with("short")...).is(400, "InvalidArgument")
	c.do("PUT /bkt/k", "", aes256).is(400, "InvalidRequest")

	before := usedBytes(t, d)
	if c.ok("PUT /bkt/k", body, with(first)...).etag() == fmt.Sprintf(`"%x"`, rawSum("MD5", body)) {
		t.Error("the ETag is the MD5")
	}
	if grown := usedBytes(t, d) - before; grown > len(body)/2 {
		t.Errorf("%d bytes of text took %d", len(body), grown)
	}
	c.do("GET /bkt/k", "").is(400, "InvalidRequest")
	c.do("GET /bkt/k", "", with(second)...).is(400, "InvalidRequest")
	c.do("GET /bkt/k?partNumber=1", "").is(400, "InvalidRequest")
	c.do("GET /bkt/k?partNumber=2", "").is(400, "InvalidPart")
	c.do("HEAD /bkt/k", "", with(second)...).is(400, "")

	const source = "X-Amz-Copy-Source: bkt/k"
	c.do("PUT /bkt/plain", "", source).is(400, "InvalidRequest")
	c.ok("PUT /bkt/k", "", append(append(customerKey("X-Amz-Copy-Source", first), with(second)...), source)...)
	c.holds("/bkt/k", body, with(second)...)
	c.ok("PUT /bkt/plain", "", append(customerKey("X-Amz-Copy-Source", second), source)...)
	c.holds("/bkt/plain", body)
}

func TestTheMasterKeyRotatesWithoutRewritingData(t *testing.T) {
	d, c := serve(t, harness.Options{Extra: withKeyFile})
	large, keyFile := noise(1, 4*mib), d.Dir+"/master.key"
	c.ok("PUT /bkt/large", large, aes256)
	c.ok("PUT /bkt/tiny", "tiny", aes256)
	old, err := os.ReadFile(keyFile)
	harness.Must(t, err)
	before := usedBytes(t, d)
	d.Run("key", "rotate")
	if grown := usedBytes(t, d) - before; grown > mib {
		t.Errorf("the rotation took %d bytes", grown)
	}
	d.Stop()

	harness.Must(t, os.Rename(keyFile, keyFile+".new"))
	for _, prepare := range []func() error{func() error { return nil }, func() error { return os.WriteFile(keyFile, old, 0o600) }} {
		harness.Must(t, prepare())
		if result := d.Try("serve"); result.Exit == 0 || !strings.Contains(result.Stderr, "master.key") {
			t.Errorf("without its key the daemon exits %d and says %q", result.Exit, result.Stderr)
		}
	}
	harness.Must(t, os.Rename(keyFile+".new", keyFile))
	d.Start()
	c = newCaller(t, d)
	c.holds("/bkt/large", large).has(aes256)
	c.holds("/bkt/tiny", "tiny").has(aes256)
}
