// Package s3 tests the S3 API of the built binary: on the wire, and through real clients.
package s3

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	mib         = 1 << 20
	withKeyFile = "[encryption]\nkey_file = \"master.key\"\n"
)

// caller sends requests exactly as a test spells them.
type caller struct {
	t       testing.TB
	http    *http.Client
	url     string
	region  string
	account harness.Account // zero: anonymous
}

func newCaller(t testing.TB, d *harness.Daemon) caller {
	return caller{t, d.HTTPClient(), d.URL, "us-east-1", harness.MainAccount()}
}

// serve starts an appliance that has the bucket "bkt".
func serve(t *testing.T, options harness.Options) (*harness.Daemon, caller) {
	t.Helper()
	t.Parallel()
	d := harness.Start(t, options)
	c := newCaller(t, d)
	c.ok("PUT /bkt", "")
	return d, c
}

// run is a subtest on the same appliance.
func (c caller) run(t *testing.T, name string, test func(*testing.T, caller)) {
	t.Run(name, func(t *testing.T) {
		c.t = t
		test(t, c)
	})
}

func (c caller) as(account harness.Account) caller {
	c.account = account
	return c
}

func (c caller) anonymous() caller { return c.as(harness.Account{}) }

func (c caller) credentials() aws.Credentials {
	return aws.Credentials{AccessKeyID: c.account.AccessKey, SecretAccessKey: c.account.SecretKey}
}

func newSigner() *v4.Signer {
	return v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
}

// unsigned builds a request from a line such as "PUT /bkt/key?acl" and headers such as "Range: bytes=0-1".
func (c caller) unsigned(line, body string, headers ...string) *http.Request {
	c.t.Helper()
	method, target, _ := strings.Cut(line, " ")
	r, err := http.NewRequest(method, c.url+target, strings.NewReader(body))
	harness.Must(c.t, err)
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			r.Host = value
		} else {
			r.Header.Add(name, value)
		}
	}
	return r
}

func (c caller) signed(line, body string, headers ...string) *http.Request {
	c.t.Helper()
	r := c.unsigned(line, body, headers...)
	if c.account.AccessKey == "" {
		return r
	}
	const payload = "X-Amz-Content-Sha256"
	if r.Header.Get(payload) == "" {
		sum := sha256.Sum256([]byte(body))
		r.Header.Set(payload, hex.EncodeToString(sum[:]))
	}
	harness.Must(c.t, newSigner().SignHTTP(c.t.Context(), c.credentials(), r, r.Header.Get(payload), "s3", c.region, time.Now()))
	return r
}

type answer struct {
	t      testing.TB
	to     string
	status int
	header http.Header
	body   string
}

func (c caller) send(r *http.Request) answer {
	c.t.Helper()
	a := answer{t: c.t, to: r.Method + " " + r.URL.RequestURI()}
	response, err := c.http.Do(r)
	if err == nil {
		defer response.Body.Close()
		var body []byte
		body, err = io.ReadAll(response.Body)
		a.status, a.header, a.body = response.StatusCode, response.Header, string(body)
	}
	if err != nil {
		c.t.Errorf("%s: %v", a.to, err)
	} else if a.header.Get("X-Amz-Request-Id") == "" {
		c.t.Errorf("%s: the answer has no request id", a.to)
	}
	return a
}

func (c caller) do(line, body string, headers ...string) answer {
	c.t.Helper()
	return c.send(c.signed(line, body, headers...))
}

// ok sends a request that must succeed.
func (c caller) ok(line, body string, headers ...string) answer {
	c.t.Helper()
	a := c.do(line, body, headers...)
	if a.status/100 != 2 {
		c.t.Fatalf("%.200s: %d %s", a.to, a.status, a.body)
	}
	return a
}

// holds fails unless a GET gives these bytes.
func (c caller) holds(target, want string, headers ...string) answer {
	c.t.Helper()
	a := c.ok("GET "+target, "", headers...)
	if a.body != want {
		c.t.Errorf("%.200s: got %d bytes, %.60q; want %d, %.60q", a.to, len(a.body), a.body, len(want), want)
	}
	return a
}

func (c caller) lacks(target string) {
	c.t.Helper()
	c.do("GET "+target, "").is(404, "NoSuchKey")
}

// is checks the status and the error code, which is "" for a success or an answer without a body.
func (a answer) is(status int, code string) answer {
	a.t.Helper()
	if a.status != status || a.status >= 400 && a.text("Error/Code") != code {
		a.t.Errorf("%.200s: got %d %.600s; want %d %s", a.to, a.status, a.body, status, code)
	}
	return a
}

// has checks headers, given as "Name: value"; "Name: " is one that must be absent.
func (a answer) has(headers ...string) answer {
	a.t.Helper()
	for _, header := range headers {
		if name, want, _ := strings.Cut(header, ": "); a.header.Get(name) != want {
			a.t.Errorf("%.200s: %s is %q, want %q", a.to, name, a.header.Get(name), want)
		}
	}
	return a
}

// texts returns the text of each element whose path ends as given, such as "Contents/Key".
func (a answer) texts(suffix string) (found []string) {
	var path []string
	text := ""
	for decoder := xml.NewDecoder(strings.NewReader(a.body)); ; {
		token, err := decoder.Token()
		if err != nil {
			return found
		}
		switch token := token.(type) {
		case xml.StartElement:
			path, text = append(path, token.Name.Local), ""
		case xml.CharData:
			text += string(token)
		case xml.EndElement:
			if strings.HasSuffix("/"+strings.Join(path, "/"), "/"+suffix) {
				found = append(found, text)
			}
			path = path[:len(path)-1]
		}
	}
}

func (a answer) text(suffix string) string { return strings.Join(a.texts(suffix), ",") }

// says checks the texts of the elements at a path.
func (a answer) says(suffix string, want ...string) answer {
	a.t.Helper()
	if got := a.texts(suffix); !slices.Equal(got, want) {
		a.t.Errorf("%.200s: %s is %q, want %q", a.to, suffix, got, want)
	}
	return a
}

func (a answer) etag() string    { return a.header.Get("ETag") }
func (a answer) version() string { return a.header.Get("X-Amz-Version-Id") }

// upload is a multipart upload under way.
type upload struct {
	caller
	target string // with the upload's id
	etags  []string
}

func (c caller) begin(path string, headers ...string) *upload {
	c.t.Helper()
	return &upload{caller: c, target: path + "?uploadId=" + c.ok("POST "+path+"?uploads", "", headers...).text("UploadId")}
}

func (u *upload) partLine(number int) string {
	return fmt.Sprintf("PUT %s&partNumber=%d", u.target, number)
}

// add uploads or copies the next part.
func (u *upload) add(body string, headers ...string) answer {
	u.t.Helper()
	a := u.ok(u.partLine(len(u.etags)+1), body, headers...)
	u.etags = append(u.etags, a.etag()+a.text("CopyPartResult/ETag"))
	return a
}

func (u *upload) complete(headers ...string) answer {
	u.t.Helper()
	list := ""
	for i, etag := range u.etags {
		list += fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag></Part>", i+1, etag)
	}
	return u.do("POST "+u.target, "<CompleteMultipartUpload>"+list+"</CompleteMultipartUpload>", headers...)
}

func (c caller) setVersioning(bucket, status string) answer {
	c.t.Helper()
	return c.do("PUT /"+bucket+"?versioning", "<VersioningConfiguration><Status>"+status+"</Status></VersioningConfiguration>")
}

func noise(seed uint64, size int) string { return string(harness.Noise(seed, size)) }
