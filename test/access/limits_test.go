package access_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// race runs attempts at once, and counts their outcomes.
func race(attempts int, attempt func(i int) answer) map[string]int {
	answers := make([]answer, attempts)
	var running sync.WaitGroup
	for i := range answers {
		running.Go(func() { answers[i] = attempt(i) })
	}
	running.Wait()
	outcomes := map[string]int{}
	for _, a := range answers {
		outcomes[a.outcome()]++
	}
	return outcomes
}

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func TestWriteOnceHoldsAgainstRacersAndTheMount(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true})
	owner := root(t, d)
	for _, bucket := range []string{"once", "prevented"} {
		owner.expect("ok", "PUT /"+bucket, "")
		if bucket == "once" {
			owner.expect("ok", "PUT /once?policy", everybody("Deny", "s3:PutOverwriteObject"))
		} else {
			d.Options.S3 = "prevent_client_modification = true"
			d.Reload()
			owner.expect("AccessDenied", "DELETE /prevented", "")
		}
		key, file := "/"+bucket+"/k", d.Mount+"/"+bucket+"/k"
		upload := owner.expect("ok", "POST "+key+"?uploads", "").element("UploadId")
		etag := owner.expect("ok", "PUT "+key+"?partNumber=1&uploadId="+upload, "late").header.Get("ETag")

		outcomes := race(16, func(i int) answer { return owner.send("PUT "+key, strings.Repeat(fmt.Sprint(i%10), 200000)) })
		if outcomes["ok"] != 1 || outcomes["AccessDenied"] != 15 {
			t.Errorf("%s: the racers got %v", bucket, outcomes)
		}
		first := owner.expect("ok", "GET "+key, "").body

		owner.expect("AccessDenied", "POST "+key+"?uploadId="+upload,
			"<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>"+etag+"</ETag></Part></CompleteMultipartUpload>")
		owner.expect("AccessDenied", "PUT "+key+"?tagging", tagging)
		owner.expect("AccessDenied", "PUT "+key, "", "X-Amz-Copy-Source: "+key, "X-Amz-Metadata-Directive: REPLACE")
		owner.expect("AccessDenied", "PUT "+key, "more", "X-Amz-Write-Offset-Bytes: 200000")

		harness.Must(t, os.WriteFile(file+"2", []byte("new"), 0o644))
		for what, err := range map[string]error{
			"overwrite": os.WriteFile(file, []byte("x"), 0o644), "truncate": os.Truncate(file, 1),
			"rename over": os.Rename(file+"2", file), "setxattr": syscall.Setxattr(file, "user.a", []byte("b"), 0),
		} {
			if !errors.Is(err, os.ErrPermission) {
				t.Errorf("%s: %s gives %v", bucket, what, err)
			}
		}
		if owner.expect("ok", "GET "+key, "").body != first || owner.expect("ok", "GET "+key+"2", "").body != "new" {
			t.Errorf("%s: an object has changed", bucket)
		}
	}
}

func TestQuotasAreExactForS3AndTheMount(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Mount: true, Extra: "quota = 1500\nbucket_quotas = { small = 1000 }\nmax_buckets = 2"})
	owner, bytes := root(t, d), func(n int) string { return strings.Repeat("x", n) }
	owner.expect("ok", "PUT /small", "")
	owner.expect("ok", "PUT /large", "")
	owner.expect("TooManyBuckets", "PUT /third", "")

	outcomes := race(20, func(i int) answer { return owner.send(fmt.Sprint("PUT /small/", i), bytes(100)) })
	if outcomes["ok"] != 10 || outcomes["QuotaExceeded"] != 10 {
		t.Errorf("the racers got %v", outcomes)
	}
	wantErrno(t, "a byte over the bucket's quota", os.WriteFile(d.Mount+"/small/file", []byte("x"), 0o644), syscall.EDQUOT)

	upload := owner.expect("ok", "POST /large/parts?uploads", "").element("UploadId")
	owner.expect("ok", "PUT /large/parts?partNumber=1&uploadId="+upload, bytes(200))
	harness.Must(t, os.WriteFile(d.Mount+"/large/file", []byte(bytes(300)), 0o644))
	owner.expect("QuotaExceeded", "PUT /large/k", "x")
	owner.expect("QuotaExceeded", "PUT /large/k", "", "X-Amz-Copy-Source: /large/file")
	owner.expect("ok", "PUT /large/file", bytes(300))

	d.Restart()
	owner = root(t, d)
	owner.expect("ok", "DELETE /large/parts?uploadId="+upload, "")
	owner.expect("QuotaExceeded", "PUT /large/k", bytes(201))
	owner.expect("ok", "PUT /large/k", bytes(200))

	d.Options.Extra = "quota = 1"
	d.Reload()
	owner.expect("ok", "PUT /large/k", bytes(199))
	owner.expect("ok", "DELETE /large/k", "")
	owner.expect("QuotaExceeded", "PUT /large/k", "x")
}

func TestATenantOverItsRateIsSlowedAlone(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Extra: "requests_per_second = 1"})
	owner, other, mistyped := root(t, d), otherRoot(t, d), withKeys(t, d, harness.MainAccount().AccessKey, "wrong")
	for range 5 {
		mistyped.expect("SignatureDoesNotMatch", "GET /", "")
	}
	owner.expect("ok", "GET /", "")
	var a answer
	harness.Eventually(t, "a refusal", func() bool {
		owner.send("GET /", "")
		a = owner.send("GET /", "")
		return a.outcome() != "ok"
	})
	if a.status != 503 || a.outcome() != "SlowDown" {
		t.Errorf("got %d %s", a.status, a.body)
	}
	if outcomes := race(10, func(int) answer { return other.send("GET /", "") }); outcomes["ok"] != 10 {
		t.Errorf("the other tenant got %v", outcomes)
	}
	harness.Eventually(t, "the allowance to return", func() bool { return owner.send("GET /", "").outcome() == "ok" })
}
