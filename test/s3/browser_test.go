package s3

import (
	"encoding/base64"
	"fmt"
	"io"
	"mime/multipart"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/basaltstore/basalt/test/harness"
)

func TestCORS(t *testing.T) {
	_, c := serve(t, harness.Options{})
	const origin, allowed = "Origin: https://app.test", "Access-Control-Allow-Origin: https://app.test"
	preflight := func(method string) answer {
		return c.anonymous().do("OPTIONS /bkt/k?uploadId=1&X-Amz-Credential=unchecked", "", origin, "Access-Control-Request-Method: "+method)
	}
	preflight("PUT").is(403, "AccessForbidden")
	c.ok("PUT /bkt?cors", "<CORSConfiguration><CORSRule><AllowedOrigin>https://*.test</AllowedOrigin><AllowedMethod>PUT</AllowedMethod>"+
		"<ExposeHeader>ETag</ExposeHeader><MaxAgeSeconds>60</MaxAgeSeconds></CORSRule></CORSConfiguration>")
	c.ok("GET /bkt?cors", "").says("AllowedOrigin", "https://*.test")
	preflight("PUT").is(200, "").has(allowed, "Access-Control-Max-Age: 60")
	preflight("DELETE").is(403, "AccessForbidden")
	c.ok("PUT /bkt/k", "", origin).has(allowed, "Access-Control-Expose-Headers: ETag")
	c.anonymous().do("PUT /bkt/k", "", origin).is(403, "AccessDenied").has(allowed)
	c.ok("DELETE /bkt?cors", "")
	preflight("PUT").is(403, "AccessForbidden")
}

// post sends a form whose policy has the conditions given, beside those on its own signature.
func (c caller) post(conditions, file string, fields []string, headers ...string) answer {
	c.t.Helper()
	now := time.Now().UTC()
	signing := []string{
		"x-amz-algorithm=AWS4-HMAC-SHA256", "x-amz-date=" + now.Format("20060102T150405Z"),
		"x-amz-credential=" + signer.GetCredential(c.account.AccessKey, c.region, now, "s3"),
	}
	for _, field := range signing {
		name, value, _ := strings.Cut(field, "=")
		conditions += fmt.Sprintf(",{%q:%q}", name, value)
	}
	policy := base64.StdEncoding.EncodeToString(fmt.Appendf(nil, `{"expiration":%q,"conditions":[{"bucket":"bkt"},%s]}`,
		now.Add(time.Hour).Format(time.RFC3339), conditions))
	signing = append(signing, "policy="+policy, "x-amz-signature="+signer.PostPresignSignatureV4(policy, now, c.account.SecretKey, c.region))

	var body strings.Builder
	form := multipart.NewWriter(&body)
	for _, field := range append(signing, fields...) {
		name, value, _ := strings.Cut(field, "=")
		harness.Must(c.t, form.WriteField(name, value))
	}
	part, err := form.CreateFormFile("file", "cat.jpg")
	harness.Must(c.t, err)
	_, err = io.WriteString(part, file)
	harness.Must(c.t, err)
	harness.Must(c.t, form.Close())
	return c.anonymous().do("POST /bkt", body.String(), append(headers, "Content-Type: "+form.FormDataContentType())...)
}

func TestBrowserForms(t *testing.T) {
	_, c := serve(t, harness.Options{})
	const key, policy = "key=in/${filename}", `["starts-with","$key","in/"],["content-length-range",1,2000000]`
	free := func(field string) string { return policy + `,["starts-with","$` + field + `",""]` }
	file := noise(1, 2_000_000)

	c.post(policy, file, []string{"key=out/k"}).is(403, "AccessDenied")
	c.post(policy, file, []string{key, "acl=public-read"}).is(403, "AccessDenied")
	c.post(policy, file+"x", []string{key}).is(400, "EntityTooLarge")
	c.post(policy, "", []string{key}).is(400, "EntityTooSmall")
	c.post(policy, "x", []string{key, "x-amz-checksum-sha1=" + sumOf("SHA1", "other")}).is(400, "BadDigest")
	c.post(free("cache-control"), "x", []string{key, "cache-control=a\r\nSet-Cookie: b"}).is(400, "InvalidArgument")
	c.as(harness.OtherAccount()).post(policy, "x", []string{key}).is(403, "AccessDenied")
	forger := c
	forger.account.SecretKey = "wrong"
	forger.post(policy, "x", []string{key}).is(403, "SignatureDoesNotMatch")
	c.ok("GET /bkt", "").says("Key")

	c.post(policy, file, []string{key}, "X-Amz-Acl: public-read", "X-Amz-Meta-Smuggled: 1").is(204, "")
	c.holds("/bkt/in/cat.jpg", file).has("X-Amz-Meta-Smuggled: ", "Content-Type: binary/octet-stream")
	c.anonymous().do("GET /bkt/in/cat.jpg", "").is(403, "AccessDenied")

	c.post(free("x-amz-meta-by"), "x", []string{key, "X-Amz-Meta-By=me"}).is(204, "")
	c.holds("/bkt/in/cat.jpg", "x").has("X-Amz-Meta-By: me")
	c.post(free("success_action_status"), "x", []string{key, "success_action_status=201"}).is(201, "").says("Location", c.url+"/bkt/in/cat.jpg")
	c.post(free("success_action_redirect"), "x", []string{key, "success_action_redirect=https://app.test/done?a=1"}).is(303, "").
		has(fmt.Sprintf("Location: https://app.test/done?a=1&bucket=bkt&key=in%%2Fcat.jpg&etag=%%22%x%%22", rawSum("MD5", "x")))
}
