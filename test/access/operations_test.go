package access_test

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/test/harness"
)

// placeholders stand for what each sample finds in a bucket of its own, which has the object k.
const (
	bucketMark  = "/B"
	uploadMark  = "UPLOAD"
	versionMark = "VERSION"
	etagMark    = "ETAG"
)

// withoutPermissions lists the rows that no permission guards. sts_test.go has the refusals of STS.
var withoutPermissions = []string{"HealthCheck", "Preflight", "STS"}

func TestEveryOperationHasASample(t *testing.T) {
	for _, name := range s3api.OperationNames() {
		if _, known := samples()[name]; !known && !slices.Contains(withoutPermissions, name) {
			t.Errorf("%s has no sample in samples_test.go", name)
		}
	}
}

func allowing(element string, permissions ...string) string {
	return fmt.Sprintf(`{"Statement":{"Effect":"Allow",%q:["s3:%s"],"Resource":"*"}}`, element, strings.Join(permissions, `","s3:`))
}

// The last request is the control: it shows that the sample is one that only its permissions stand in the way of.
func TestEachOperationNeedsExactlyItsPermissions(t *testing.T) {
	t.Parallel()
	all, users := samples(), map[string]string{}
	maps.DeleteFunc(all, func(name string, _ sample) bool { // not every setting has all three calls
		return !slices.Contains(s3api.OperationNames(), strings.Fields(name)[0])
	})
	for _, s := range all {
		users[s.holder()] = user(s.holder(), allowing("Action", s.permissions()...))
		for _, permission := range s.permissions() {
			users["without-"+permission] = user("without-"+permission, allowing("NotAction", permission))
		}
	}
	d := harness.Start(t, harness.Options{
		S3:    "allow_legacy_compliance = true",
		Extra: strings.Join(slices.Collect(maps.Values(users)), "") + "[encryption]\nkey_file = 'master.key'",
	})
	for i, name := range slices.Sorted(maps.Keys(all)) {
		t.Run(name, func(t *testing.T) {
			s := all[name].prepared(root(t, d), fmt.Sprintf("bucket-%d", i))
			refused := []caller{anonymous(t, d)}
			if !s.ownTenant {
				refused = append(refused, otherRoot(t, d))
			}
			for _, permission := range s.permissions() {
				refused = append(refused, as(t, d, "without-"+permission))
			}
			for _, c := range refused {
				if a := s.sendAs(c); !a.denied() {
					t.Errorf("%q got %d %s", c.keys.AccessKeyID, a.status, a.body)
				}
			}
			if a := s.sendAs(as(t, d, s.holder())); a.denied() || a.status < 200 || a.status >= 500 || a.outcome() == "MalformedXML" {
				t.Errorf("the holder of %s got %d %s", s.needs, a.status, a.body)
			}
		})
	}
}

// denied covers a HEAD, which has no body, and DeleteObjects, which has a 200 round its refusals.
func (a answer) denied() bool {
	return a.element("Code") == "AccessDenied" || a.status == http.StatusForbidden && a.body == ""
}

func (s sample) permissions() []string { return strings.Fields(s.needs) }

func (s sample) holder() string { return "only-" + strings.Join(s.permissions(), "-") }

func (s sample) prepared(owner caller, bucket string) sample {
	owner.t.Helper()
	var lock, upload, etag string
	if s.locked {
		lock = "X-Amz-Bucket-Object-Lock-Enabled: true"
	}
	owner.expect("ok", "PUT /"+bucket, "", lock)
	version := owner.expect("ok", "PUT /"+bucket+"/k", "a,b\n", s.stored...).header.Get("X-Amz-Version-Id")
	if strings.Contains(s.line, uploadMark) {
		upload = owner.expect("ok", "POST /"+bucket+"/new?uploads", "").element("UploadId")
		etag = owner.expect("ok", "PUT /"+bucket+"/new?partNumber=1&uploadId="+upload, "part").header.Get("ETag")
	}
	fill := strings.NewReplacer(bucketMark, "/"+bucket, uploadMark, upload, versionMark, version).Replace
	s.line, s.header = fill(s.line), fill(s.header)
	s.body = strings.NewReplacer(versionMark, version, etagMark, etag).Replace(s.body)
	return s
}

func (s sample) sendAs(c caller) answer {
	if !s.form {
		return c.send(s.line, s.body, strings.Split(s.header, "\n")...)
	}
	fields := [][2]string{{"key", "new"}}
	if c.keys.HasKeys() {
		policy := base64.StdEncoding.EncodeToString(fmt.Appendf(nil,
			`{"expiration":"2100-01-01T00:00:00Z","conditions":[{"bucket":%q},{"key":"new"}]}`, strings.TrimPrefix(s.line, "POST /")))
		mac := hmac.New(sha1.New, []byte(c.keys.SecretAccessKey))
		mac.Write([]byte(policy))
		signature := base64.StdEncoding.EncodeToString(mac.Sum(nil))
		fields = append(fields, [][2]string{{"AWSAccessKeyId", c.keys.AccessKeyID}, {"policy", policy}, {"signature", signature}}...)
	}
	var body strings.Builder
	for _, field := range append(fields, [2]string{"file", "text"}) {
		fmt.Fprintf(&body, "--edge\r\nContent-Disposition: form-data; name=%q\r\n\r\n%s\r\n", field[0], field[1])
	}
	c.keys.AccessKeyID = ""
	return c.send(s.line, body.String()+"--edge--\r\n", "Content-Type: multipart/form-data; boundary=edge")
}

func TestEachKeyOfDeleteObjectsAndTheSourceOfACopyAreJudgedByThemselves(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{
		Extra: user("scoped", `{"Statement":{"Effect":"Allow","Action":"s3:*","Resource":"arn:aws:s3:::data/open/*"}}`),
	})
	owner, scoped, other := root(t, d), as(t, d, "scoped"), otherRoot(t, d)
	owner.expect("ok", "PUT /data", "")
	owner.expect("ok", "PUT /data/open/a", "a")
	owner.expect("ok", "PUT /data/shut/a", "a")
	other.expect("ok", "PUT /theirs", "")

	other.expect("AccessDenied", "PUT /theirs/a", "", "X-Amz-Copy-Source: /data/shut/a")
	scoped.expect("AccessDenied", "PUT /data/open/b", "", "X-Amz-Copy-Source: /data/shut/a")
	scoped.expect("AccessDenied", "PUT /data/open/b?renameObject", "", "X-Amz-Rename-Source: /data/shut/a")
	scoped.expect("AccessDenied", "PUT /data/shut/b?renameObject", "", "X-Amz-Rename-Source: /data/open/a")
	scoped.expect("ok", "PUT /data/open/b", "", "X-Amz-Copy-Source: /data/open/a")
	scoped.expect("AccessDenied", "GET /data/shut/absent", "")

	a := scoped.send("POST /data?delete", "<Delete><Object><Key>shut/a</Key></Object><Object><Key>open/a</Key></Object></Delete>")
	if !strings.Contains(a.element("Deleted"), "open/a") || !strings.Contains(a.element("Error"), "shut/a") || !a.denied() {
		t.Errorf("the answer is %s", a.body)
	}
	owner.expect("ok", "GET /data/shut/a", "")
	owner.expect("NoSuchKey", "GET /data/open/a", "")

	own, foreign := harness.MainAccount().ID, harness.OtherAccount().ID
	owner.expect("ok", "GET /data/shut/a", "", "X-Amz-Expected-Bucket-Owner: "+own)
	owner.expect("AccessDenied", "GET /data/shut/a", "", "X-Amz-Expected-Bucket-Owner: "+foreign)
	owner.expect("AccessDenied", "PUT /data/c", "", "X-Amz-Copy-Source: /data/shut/a", "X-Amz-Source-Expected-Bucket-Owner: "+foreign)
}
