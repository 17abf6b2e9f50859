package s3

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

const checksumMode = "X-Amz-Checksum-Mode: ENABLED"

func rawSum(algorithm, data string) string {
	h := map[string]hash.Hash{
		"CRC32": crc32.NewIEEE(), "CRC32C": crc32.New(crc32.MakeTable(crc32.Castagnoli)),
		"CRC64NVME": crc64.New(crc64.MakeTable(0x9a6c9329ac4bc9b5)),
		"SHA1":      sha1.New(), "SHA256": sha256.New(), "SHA512": sha512.New(), "MD5": md5.New(),
	}[algorithm]
	h.Write([]byte(data))
	return string(h.Sum(nil))
}

func sumOf(algorithm, data string) string {
	return base64.StdEncoding.EncodeToString([]byte(rawSum(algorithm, data)))
}

func checksumHeader(algorithm, data string) string {
	return "X-Amz-Checksum-" + algorithm + ": " + sumOf(algorithm, data)
}

func TestChecksums(t *testing.T) {
	_, c := serve(t, harness.Options{})
	c.run(t, "of single objects", func(_ *testing.T, c caller) {
		for _, algorithm := range []string{"CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256", "SHA512", "MD5"} {
			sum, none := checksumHeader(algorithm, "bytes"), "X-Amz-Checksum-"+algorithm+": "
			c.do("PUT /bkt/k", "other", sum).is(400, "BadDigest")
			c.ok("PUT /bkt/k", "bytes", sum).has(sum, "X-Amz-Checksum-Type: FULL_OBJECT")
			c.holds("/bkt/k", "bytes", checksumMode).has(sum)
			c.holds("/bkt/k", "bytes").has(none)
			c.holds("/bkt/k", "yt", checksumMode, "Range: bytes=1-2").has(none)
			c.ok("GET /bkt/k?attributes", "", "X-Amz-Object-Attributes: Checksum").says("Checksum"+algorithm, sumOf(algorithm, "bytes"))
		}
		c.do("PUT /bkt/k", "bytes", checksumHeader("SHA1", "bytes"), checksumHeader("CRC32", "bytes")).is(400, "InvalidRequest")
		c.do("PUT /bkt/k", "bytes", "X-Amz-Checksum-Adler32: AAAAAA==").is(400, "InvalidRequest")
		c.ok("PUT /bkt/copy", "", "X-Amz-Copy-Source: bkt/k", "X-Amz-Checksum-Algorithm: SHA1").says("ChecksumSHA1", sumOf("SHA1", "bytes"))
	})
	c.run(t, "of multipart objects", func(_ *testing.T, c caller) {
		first, second := noise(1, 5*mib), "the end"
		c.ok("PUT /bkt/first", first)
		for _, kind := range [][3]string{
			{"CRC64NVME", "", "FULL_OBJECT"}, {"CRC32", "FULL_OBJECT", "FULL_OBJECT"}, {"CRC32C", "FULL_OBJECT", "FULL_OBJECT"},
			{"CRC32", "", "COMPOSITE"}, {"CRC32C", "COMPOSITE", "COMPOSITE"}, {"SHA1", "", "COMPOSITE"}, {"SHA256", "", "COMPOSITE"},
		} {
			algorithm, name := kind[0], "X-Amz-Checksum-"+kind[0]+": "
			want := sumOf(algorithm, first+second)
			if kind[2] == "COMPOSITE" {
				want = sumOf(algorithm, rawSum(algorithm, first)+rawSum(algorithm, second)) + "-2"
			}
			u := c.begin("/bkt/parts", "X-Amz-Checksum-Algorithm: "+algorithm, "X-Amz-Checksum-Type: "+kind[1])
			u.add("", "X-Amz-Copy-Source: bkt/first").says("Checksum"+algorithm, sumOf(algorithm, first))
			u.add(second, checksumHeader(algorithm, second))
			u.complete(checksumHeader(algorithm, "other")).is(400, "BadDigest")
			u.complete(name+want).is(200, "").says("Checksum"+algorithm, want)
			c.ok("HEAD /bkt/parts", "", checksumMode).has(name+want, "X-Amz-Checksum-Type: "+kind[2])
			c.holds("/bkt/parts?partNumber=2", second, checksumMode).is(206, "").has(checksumHeader(algorithm, second), "X-Amz-Mp-Parts-Count: 2")
		}
		c.do("POST /bkt/parts?uploads", "", "X-Amz-Checksum-Algorithm: SHA256", "X-Amz-Checksum-Type: FULL_OBJECT").is(400, "InvalidRequest")
	})
	c.run(t, "in place of Content-MD5", func(_ *testing.T, c caller) {
		const list = "<Delete><Object><Key>k</Key></Object></Delete>"
		c.do("POST /bkt?delete", list, checksumHeader("CRC32", "other")).is(400, "BadDigest")
		c.ok("HEAD /bkt/k", "")
		c.ok("POST /bkt?delete", list, checksumHeader("CRC32", list)).says("Deleted/Key", "k")
	})
}
