package s3

import (
	"fmt"
	"mime"
	"strings"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func tagsDocument(pairs ...string) string {
	tags := ""
	for i := 0; i < len(pairs); i += 2 {
		tags += "<Tag><Key>" + pairs[i] + "</Key><Value>" + pairs[i+1] + "</Value></Tag>"
	}
	return "<Tagging><TagSet>" + tags + "</TagSet></Tagging>"
}

func TestWhatDescribesAnObject(t *testing.T) {
	_, c := serve(t, harness.Options{})
	described := []string{
		"Content-Type: text/x-note", "Content-Language: de", "Content-Disposition: inline", "Content-Encoding: br",
		"Cache-Control: max-age=1", "Expires: never", "X-Amz-Storage-Class: REDUCED_REDUNDANCY", "X-Amz-Meta-A: b",
	}
	c.ok("PUT /bkt/k", "bytes", append(described, "X-Amz-Tagging: z=1%262&a")...)

	c.run(t, "headers are kept, and a signed read can override them", func(_ *testing.T, c caller) {
		c.holds("/bkt/k", "bytes").has(described...).has("X-Amz-Tagging-Count: 2", fmt.Sprintf(`ETag: "%x"`, rawSum("MD5", "bytes")))
		c.holds("/bkt/k?response-content-type=a%2Fb&response-expires=now", "bytes").has("Content-Type: a/b", "Expires: now")
		c.do("GET /bkt/k?response-expires=a%0D%0ASet-Cookie%3A%20b", "").is(400, "InvalidArgument")
		c.ok("PUT /bkt/page", "<html>", "X-Amz-Acl: public-read", "Pragma: no-cache")
		c.anonymous().holds("/bkt/page", "<html>").has("Content-Type: binary/octet-stream", "Cache-Control: ")
		c.anonymous().do("GET /bkt/page?response-content-type=text%2Fhtml", "").is(400, "InvalidRequest")
		c.do("PUT /bkt/bad", "", "X-Amz-Storage-Class: GLACIER").is(400, "InvalidStorageClass")
	})
	c.run(t, "metadata has names in lower case and values in RFC 2047", func(t *testing.T, c caller) {
		const ascii, text = "=?UTF-8?Q?plain?=", "Grüße 😀"
		c.ok("PUT /bkt/meta", "", "X-Amz-Meta-MixedCase: "+text, "X-Amz-Meta-Ascii: "+ascii)
		harness.Contains(t, c.sendHead(c.signed("HEAD /bkt/meta", "")).expect("200"), "\r\nx-amz-meta-mixedcase: =?UTF-8?", "\r\nETag: ")
		encoded := c.ok("HEAD /bkt/meta", "").has("X-Amz-Meta-Ascii: " + ascii).header.Get("X-Amz-Meta-Mixedcase")
		if decoded, err := new(mime.WordDecoder).DecodeHeader(encoded); decoded != text {
			t.Errorf("%q decodes to %q, %v", encoded, decoded, err)
		}
		c.ok("PUT /bkt/meta", "", "X-Amz-Meta-Again: "+encoded)
		c.ok("HEAD /bkt/meta", "").has("X-Amz-Meta-Again: " + encoded)

		c.ok("PUT /bkt/meta", "", "X-Amz-Meta-K: "+strings.Repeat("v", 24<<10-1))
		c.do("PUT /bkt/meta", "", "X-Amz-Meta-K: "+strings.Repeat("v", 24<<10)).is(400, "MetadataTooLarge")
		c.do("PUT /bkt/meta", "", "Content-Type: "+strings.Repeat("v", 9<<10)).is(400, "MetadataTooLarge")
	})
	c.run(t, "tags", func(_ *testing.T, c caller) {
		c.ok("GET /bkt/k?tagging", "").says("Key", "a", "z").says("Value", "", "1&2")
		c.ok("PUT /bkt/page?tagging", "\uFEFF"+strings.Replace(tagsDocument("<![CDATA[<ü>]]>", "v"), ">", ` xmlns="any">`+"\r\n", 1))
		c.ok("GET /bkt/page?tagging", "").says("Key", "<ü>")
		c.do("PUT /bkt/page?tagging", tagsDocument("a", "1", "a", "2")).is(400, "InvalidTag")
		c.do("PUT /bkt/page?tagging", "<Tagging>").is(400, "MalformedXML")
		c.do("PUT /bkt/page?tagging", tagsDocument("a", strings.Repeat(" ", mib))).is(400, "MaxMessageLengthExceeded")
		c.ok("DELETE /bkt/page?tagging", "")
		c.ok("GET /bkt/page?tagging", "").says("Key")
	})
	c.run(t, "a copy follows its directives", func(_ *testing.T, c caller) {
		const source = "X-Amz-Copy-Source: /bkt/k"
		c.ok("PUT /bkt/copy", "", source, "X-Amz-Meta-New: ignored", "X-Amz-Storage-Class: REDUCED_REDUNDANCY")
		c.holds("/bkt/copy", "bytes").has(described...).has("X-Amz-Meta-New: ", "X-Amz-Tagging-Count: 2")
		c.do("PUT /bkt/copy", "", source, "X-Amz-Copy-Source-If-Match: other").is(412, "PreconditionFailed")
		c.do("PUT /bkt/k", "", source).is(400, "InvalidRequest")
		other := c.as(harness.OtherAccount())
		other.ok("PUT /theirs", "")
		other.do("PUT /theirs/k", "", source).is(403, "AccessDenied")
	})
	c.run(t, "a copy onto itself keeps its bytes", func(_ *testing.T, c caller) {
		for _, body := range []string{"tiny", noise(1, 9*mib)} {
			etag := c.ok("PUT /bkt/self", body, "X-Amz-Meta-Old: 1").etag()
			c.ok("PUT /bkt/self", "", "X-Amz-Copy-Source: bkt/self", "X-Amz-Metadata-Directive: REPLACE", "X-Amz-Meta-New: 2")
			c.holds("/bkt/self", body).has("X-Amz-Meta-Old: ", "X-Amz-Meta-New: 2", "ETag: "+etag)
		}
	})
	c.run(t, "ranges and conditions of a read", func(_ *testing.T, c caller) {
		head := c.ok("HEAD /bkt/k", "")
		c.holds("/bkt/k", "es", "Range: bytes=-2", "If-Range: "+head.etag()).is(206, "").has("Content-Range: bytes 3-4/5")
		c.holds("/bkt/k", "bytes", "Range: bytes=-2", `If-Range: "other"`).is(200, "")
		c.holds("/bkt/k", "bytes", "If-Match: "+strings.Trim(head.etag(), `"`))
		c.do("GET /bkt/k", "", "Range: bytes=5-").is(416, "InvalidRange")
		c.do("GET /bkt/k", "", "If-Match: other").is(412, "PreconditionFailed")
		c.do("GET /bkt/k", "", "If-Modified-Since: "+head.header.Get("Last-Modified")).is(304, "").has("ETag: "+head.etag(), "Cache-Control: max-age=1")
	})
	c.run(t, "what isn't implemented touches nothing", func(_ *testing.T, c caller) {
		for _, line := range []string{
			"PUT /bkt/k?torrent", "GET /bkt/k?torrent", "DELETE /bkt/k?retention", "DELETE /bkt/k?acl", "PUT /bkt/k?encryption",
			"PUT /bkt/k?x-ntap-sg-future", "PUT /bkt?website", "PUT /bkt?logging", "DELETE /bkt?inventory&id=1", "GET /bkt?session",
		} {
			c.do(line, "").is(501, "XNotImplemented")
		}
		for _, header := range []string{"X-Amz-Server-Side-Encryption: aws:kms", "X-Amz-Object-Lock-Event-Hold: ON", "X-Amz-Mfa: serial 123456"} {
			c.do("PUT /bkt/k", "", header).is(501, "XNotImplemented")
		}
		c.do("PUT /bkt/k?retention", "<Retention><EventHold>ON</EventHold></Retention>").is(501, "XNotImplemented")
		c.do("PUT /regional", "", "X-Amz-Bucket-Namespace: account-regional").is(501, "XNotImplemented")
		c.ok("PUT /global", "", "X-Amz-Bucket-Namespace: global")
		c.do("PUT /bkt/k?partNumber=1", "").is(400, "InvalidRequest")
		c.do("PUT /bkt/k?versionId=null", "").is(400, "InvalidArgument")
		c.do("DELETE /bkt/k?tagging&acl", "").is(400, "InvalidArgument")
		c.do("DELETE /bkt/k?versionId=", "").is(400, "InvalidArgument")
		c.do("PATCH /bkt/k", "").is(405, "MethodNotAllowed")
		c.holds("/bkt/k", "bytes").has("X-Amz-Tagging-Count: 2")
	})
}

// race runs the contenders at once, and returns the one whose request succeeded.
func race(t *testing.T, contenders int, request func(i int) answer) (winner int) {
	t.Helper()
	var group sync.WaitGroup
	answers := make([]answer, contenders)
	for i := range answers {
		group.Go(func() { answers[i] = request(i) })
	}
	group.Wait()
	winner = -1
	for i, a := range answers {
		if a.status/100 == 2 && winner < 0 {
			winner = i
		} else if a.status/100 != 4 {
			t.Errorf("%s: contender %d got %d beside the winner %d", a.to, i, a.status, winner)
		}
	}
	if winner < 0 {
		t.Fatalf("%s: nobody won: %s", answers[0].to, answers[0].body)
	}
	return winner
}

func TestOfRacingConditionalWritesExactlyOneWins(t *testing.T) {
	_, c := serve(t, harness.Options{})
	const contenders = 8
	bodies := make([]string, contenders)
	for i := range bodies {
		bodies[i] = noise(uint64(i), 100+i%2*300_000)
		c.ok(fmt.Sprint("PUT /bkt/source", i), bodies[i])
	}
	for name, write := range map[string]func(i int, path, condition string) answer{
		"put": func(i int, path, condition string) answer { return c.do("PUT "+path, bodies[i], condition) },
		"copy": func(i int, path, condition string) answer {
			return c.do("PUT "+path, "", condition, fmt.Sprint("X-Amz-Copy-Source: bkt/source", i))
		},
		"complete": func(i int, path, condition string) answer {
			u := c.begin(path)
			u.add(bodies[i])
			return u.complete(condition)
		},
	} {
		path := "/bkt/" + name
		write(0, path, "If-Match: *").is(404, "NoSuchKey")
		c.holds(path, bodies[race(t, contenders, func(i int) answer { return write(i, path, "If-None-Match: *") })])
		etag := c.ok("PUT "+path, "between").etag()
		c.holds(path, bodies[race(t, contenders, func(i int) answer { return write(i, path, "If-Match: "+etag) })])
	}

	etag := c.ok("PUT /bkt/k", "abc").etag()
	c.do("DELETE /bkt/k", "", "If-Match: other").is(412, "PreconditionFailed")
	c.do("DELETE /bkt/k", "", "X-Amz-If-Match-Size: 4").is(412, "PreconditionFailed")
	c.do("DELETE /bkt/k", "", "X-Amz-If-Match-Last-Modified-Time: yesterday").is(400, "InvalidArgument")
	c.ok("POST /bkt?delete", "<Delete><Quiet>true</Quiet><Object><Key>k</Key><Size>x</Size></Object><Object><Key>put</Key></Object>"+
		"<Object><Key>k</Key><ETag>other</ETag></Object></Delete>").says("Error/Code", "InvalidArgument", "PreconditionFailed").says("Deleted/Key")
	c.lacks("/bkt/put")
	c.ok("DELETE /bkt/k", "", "If-Match: "+etag, "X-Amz-If-Match-Size: 3")
	c.lacks("/bkt/k")
}

func TestAppendAndRename(t *testing.T) {
	_, c := serve(t, harness.Options{})
	offset := func(n int) string { return fmt.Sprint("X-Amz-Write-Offset-Bytes: ", n) }
	whole := ""
	for _, piece := range []string{"start", noise(1, mib), "end"} {
		c.ok("PUT /bkt/log", piece, offset(len(whole)), checksumHeader("CRC32C", piece), "X-Amz-Meta-At: "+fmt.Sprint(len(whole)))
		whole += piece
	}
	c.holds("/bkt/log", whole, checksumMode).has(checksumHeader("CRC32C", whole), "X-Amz-Meta-At: 0")
	c.do("PUT /bkt/log", "x", offset(3)).is(400, "InvalidWriteOffset")
	whole += fmt.Sprint(race(t, 6, func(i int) answer { return c.do("PUT /bkt/log", fmt.Sprint(i), offset(len(whole))) }))

	rename := func(from, to string, headers ...string) answer {
		return c.do("PUT /bkt/"+to+"?renameObject", "", append(headers, "X-Amz-Rename-Source: "+from)...)
	}
	c.ok("PUT /bkt/taken", "taken")
	rename("log", "taken", "If-None-Match: *").is(412, "PreconditionFailed")
	rename("log", "new", "X-Amz-Rename-Source-If-Match: other").is(412, "PreconditionFailed")
	rename("absent", "new").is(404, "NoSuchKey")
	rename("log", "bkt/a%20b").is(200, "")
	rename("bkt/a%20b", "dir/c").is(200, "")
	rename("/bkt/dir/c", "taken").is(200, "")
	c.holds("/bkt/taken", whole).has("X-Amz-Meta-At: 0")
	c.ok("GET /bkt?delimiter=/", "").says("Key", "taken").says("CommonPrefixes/Prefix")

	c.setVersioning("bkt", "Enabled").is(200, "")
	rename("taken", "new").is(400, "InvalidRequest")
	c.do("PUT /bkt/taken", "x", offset(len(whole))).is(400, "InvalidRequest")
}
