package s3

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func usedBytes(t *testing.T, d *harness.Daemon) int {
	t.Helper()
	var status struct {
		Used int `json:"used_bytes"`
	}
	harness.Must(t, json.Unmarshal([]byte(d.Run("status", "--json")), &status))
	return status.Used
}

// startPart sends all of a part but its last byte, and returns the function that sends that.
func (u *upload) startPart(number int, body string) (finish func(status string)) {
	e := u.sendHead(u.signed(u.partLine(number), body, "Expect: 100-continue"))
	e.expect("100")
	_, err := io.WriteString(e, body[:len(body)-1])
	harness.Must(u.t, err)
	return func(status string) {
		_, err := io.WriteString(e, body[len(body)-1:])
		harness.Must(u.t, err)
		e.expect(status)
	}
}

func TestMultipartUploads(t *testing.T) {
	d, c := serve(t, harness.Options{})
	first, second := noise(1, 5*mib), noise(2, mib)
	const slack = 2 * mib

	c.run(t, "a late part changes nothing and leaks nothing", func(t *testing.T, c caller) {
		empty := usedBytes(t, d)
		completed, aborted := c.begin("/bkt/k"), c.begin("/bkt/k")
		completed.add(second)
		aborted.add(first)
		resent, late := completed.startPart(1, first), aborted.startPart(2, first)
		completed.complete().is(200, "")
		c.ok("DELETE "+aborted.target, "")
		resent("404")
		late("404")
		c.do(aborted.partLine(3), "x").is(404, "NoSuchUpload")
		c.holds("/bkt/k", second)
		c.ok("DELETE /bkt/k", "")
		harness.Eventually(t, "the parts' space to return", func() bool { return usedBytes(t, d) < empty+slack })
	})
	c.run(t, "completing again gives the same answer and no second version", func(t *testing.T, c caller) {
		c.ok("PUT /versioned", "")
		c.setVersioning("versioned", "Enabled").is(200, "")
		u := c.begin("/versioned/k", "Content-Type: a/b", "X-Amz-Tagging: a=b")
		u.add(first)
		u.add(second)
		u.etags[0] = strings.Trim(u.etags[0], `"`)
		done := u.complete("If-None-Match: *").says("ETag", fmt.Sprintf(`"%x-2"`, rawSum("MD5", rawSum("MD5", first)+rawSum("MD5", second))))
		if again := u.complete("If-None-Match: *").has("X-Amz-Version-Id: " + done.version()); again.body != done.body {
			t.Errorf("got %s, then %s", done.body, again.body)
		}
		c.ok("GET /versioned?versions", "").says("VersionId", done.version())
		c.holds("/versioned/k", first+second).has("Content-Type: a/b", "X-Amz-Tagging-Count: 1")
		c.holds("/versioned/k", first[5*mib-2:]+second[:2], fmt.Sprintf("Range: bytes=%d-%d", 5*mib-2, 5*mib+1))
	})
	c.run(t, "a refused completion leaves the upload", func(_ *testing.T, c caller) {
		u := c.begin("/bkt/small")
		u.complete().is(400, "MalformedXML")
		u.add("too small")
		u.add("last")
		u.complete().is(400, "EntityTooSmall")
		u.etags = u.etags[1:]
		u.complete().is(400, "InvalidPart")
		c.do(u.partLine(10001), "").is(400, "InvalidArgument")
		c.ok("GET "+u.target, "").says("Part/Size", "9", "4")
	})
	c.run(t, "a registry's blob upload, whose copies move no data", func(t *testing.T, c caller) {
		c.ok("PUT /bkt/layer", second+first+second)
		before := usedBytes(t, d)
		u := c.begin("/bkt/_uploads/1/data")
		c.begin("/bkt/_uploads/2/data")
		c.ok("GET /bkt?uploads&prefix=_uploads/1/data", "").says("Upload/UploadId", u.target[strings.Index(u.target, "=")+1:])
		copyOf := func(from, to int) []string {
			return []string{"X-Amz-Copy-Source: bkt/layer", fmt.Sprintf("X-Amz-Copy-Source-Range: bytes=%d-%d", from, to-1)}
		}
		u.add("", copyOf(mib, 6*mib)...)
		u.add("", copyOf(7, 10)...)
		c.do(u.partLine(3), "", copyOf(0, 7*mib+1)...).is(400, "InvalidRange")
		c.ok("GET "+u.target+"&max-parts=1", "").says("Part/ETag", u.etags[0]).says("IsTruncated", "true").says("NextPartNumberMarker", "1")
		c.ok("GET "+u.target+"&part-number-marker=1", "").says("Part/Size", "3").says("IsTruncated", "false")
		u.complete().is(200, "")
		c.ok("PUT /bkt/blob", "", "X-Amz-Copy-Source: bkt/_uploads/1/data")
		if grown := usedBytes(t, d) - before; grown > slack {
			t.Errorf("the copies took %d bytes", grown)
		}
		c.ok("DELETE /bkt/layer", "")
		c.ok("DELETE /bkt/_uploads/1/data", "")
		c.holds("/bkt/blob", first+second[7:10])
		c.ok("GET /bkt/blob?attributes", "", "X-Amz-Object-Attributes: ObjectParts,ObjectSize", "X-Amz-Part-Number-Marker: 1").
			says("PartsCount", "2").says("Part/Size", "3").says("ObjectSize", fmt.Sprint(5*mib+3))
	})
}
