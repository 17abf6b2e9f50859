package access_test

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestNoChangeIgnoresADate(t *testing.T) {
	t.Parallel()
	owner := root(t, harness.Start(t, harness.Options{}))
	owner.expect("ok", "PUT /data", "")
	const copySource, renameSource = "X-Amz-Copy-Source: /data/from", "X-Amz-Rename-Source: /data/from"
	const form = "--edge\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\nk\r\n" +
		"--edge\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\nnew\r\n--edge--\r\n"
	owner.expect("ok", "PUT /data?policy", everybody("Allow", "s3:PutObject"))
	for _, test := range []struct{ line, body, header, prefix string }{
		{"PUT /data/k", "new", "", ""},
		{"PUT /data/k", "new", "X-Amz-Write-Offset-Bytes: 3", ""},
		{"POST /data", form, "Content-Type: multipart/form-data; boundary=edge", ""},
		{"DELETE /data/k", "", "", ""},
		{"PUT /data/k", "", copySource, ""},
		{"PUT /data/k", "", copySource, "X-Amz-Copy-Source-"},
		{"PUT /data/k?renameObject", "", renameSource, ""},
		{"PUT /data/k?renameObject", "", renameSource, "X-Amz-Rename-Source-"},
		{"POST /data/k?uploadId=" + uploadMark, samples()["CompleteMultipartUpload"].body, "", ""},
	} {
		owner.expect("ok", "PUT /data/k", "old")
		owner.expect("ok", "PUT /data/from", "new")
		upload := owner.expect("ok", "POST /data/k?uploads", "").element("UploadId")
		etag := owner.expect("ok", "PUT /data/k?partNumber=1&uploadId="+upload, "new").header.Get("ETag")
		line, body := strings.Replace(test.line, uploadMark, upload, 1), strings.Replace(test.body, etagMark, etag, 1)
		for condition, outcome := range map[string]string{
			"If-Unmodified-Since: Wed, 3 Mar 2021 01:01:01 GMT":  "PreconditionFailed",
			"If-Unmodified-Since: Mon, 01 Jan 0001 00:00:00 GMT": "PreconditionFailed",
			"If-Modified-Since: Fri, 1 Jan 2100 01:01:01 UTC":    "PreconditionFailed",
			"If-Unmodified-Since: yesterday":                     "InvalidArgument",
			"If-Modified-Since: yesterday":                       "InvalidArgument",
		} {
			owner.expect(outcome, line, body, test.header, test.prefix+condition)
		}
		if got := owner.expect("ok", "GET /data/k", "").body; got != "old" {
			t.Errorf("%s left %q", line, got)
		}
		owner.expect("ok", line, body, test.header, test.prefix+"If-Unmodified-Since: Fri, 1 Jan 2100 01:01:01 GMT")
	}

	const past = "If-Unmodified-Since: Wed, 3 Mar 2021 01:01:01 GMT"
	owner.expect("PreconditionFailed", "GET /data/k", "", past)
	owner.expect("304", "GET /data/k", "", "If-Modified-Since: Fri, 1 Jan 2100 01:01:01 GMT")
	owner.expect("ok", "GET /data/k", "", "If-Unmodified-Since: yesterday")
	owner.expect("XNotImplemented", "POST /data?delete", "<Delete><Object><Key>k</Key></Object></Delete>", past)
	owner.expect("XNotImplemented", "DELETE /data/k?tagging", "", past)
	owner.expect("XNotImplemented", "DELETE /data", "", past)
	owner.expect("ok", "PUT /new", "", past)
}
