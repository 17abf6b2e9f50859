// Package access_test checks, on the built binary, that only who belongs gets in.
package access_test

import (
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// user returns the configuration of a user with a group of its own. Its keys are those that as uses.
func user(name, policy string) string {
	return fmt.Sprintf("[[tenant.group]]\nname = %[1]q\npolicy = '''%[2]s'''\n"+
		"[[tenant.user]]\nname = %[1]q\ngroups = [%[1]q]\naccess_key = %[1]q\nsecret_key = \"%[1]s-secret\"\n", name, policy)
}

// everybody returns a bucket policy of one statement about all callers and all of the bucket.
func everybody(effect, action string) string {
	return fmt.Sprintf(`{"Statement":{"Effect":%q,"Principal":"*","Action":%q,"Resource":"*"}}`, effect, action)
}

// caller sends requests as they are written, signed by the SDK's signer.
type caller struct {
	t      testing.TB
	url    string
	client *http.Client
	keys   aws.Credentials
}

func withKeys(t testing.TB, d *harness.Daemon, accessKey, secretKey string) caller {
	return caller{t, d.URL, d.HTTPClient(), aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}}
}

func as(t testing.TB, d *harness.Daemon, name string) caller {
	return withKeys(t, d, name, name+"-secret")
}

func anonymous(t testing.TB, d *harness.Daemon) caller { return withKeys(t, d, "", "") }

func root(t testing.TB, d *harness.Daemon) caller {
	return withKeys(t, d, harness.MainAccount().AccessKey, harness.MainAccount().SecretKey)
}

func otherRoot(t testing.TB, d *harness.Daemon) caller {
	return withKeys(t, d, harness.OtherAccount().AccessKey, harness.OtherAccount().SecretKey)
}

type answer struct {
	status int
	header http.Header
	body   string
}

// element returns the text of the first element with the name.
func (a answer) element(name string) string {
	_, rest, _ := strings.Cut(a.body, "<"+name+">")
	text, _, _ := strings.Cut(rest, "</"+name+">")
	return text
}

// outcome is the error's code, or "ok".
func (a answer) outcome() string {
	if a.status >= http.StatusMultipleChoices {
		return cmp.Or(a.element("Code"), fmt.Sprint(a.status))
	}
	return cmp.Or(a.element("Code"), "ok")
}

// send makes the request "METHOD /path?query", with headers written "Name: value".
func (c caller) send(line, body string, headers ...string) answer {
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(c.t.Context(), method, c.url+target, strings.NewReader(body))
	if err != nil {
		return answer{body: "<Code>" + err.Error()}
	}
	for _, header := range headers {
		if name, value, ok := strings.Cut(header, ": "); ok {
			request.Header.Add(name, value)
		}
	}
	if digest := md5.Sum([]byte(body)); body != "" {
		request.Header.Set("Content-MD5", base64.StdEncoding.EncodeToString(digest[:]))
	}
	if digest := sha256.Sum256([]byte(body)); c.keys.HasKeys() {
		payload := hex.EncodeToString(digest[:])
		request.Header.Set("X-Amz-Content-Sha256", payload)
		signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
		err = signer.SignHTTP(c.t.Context(), c.keys, request, payload, "s3", "us-east-1", time.Now())
	}
	response, sendErr := c.client.Do(request)
	if err = cmp.Or(err, sendErr); err != nil {
		return answer{body: "<Code>" + err.Error()}
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: "<Code>" + err.Error()}
	}
	return answer{response.StatusCode, response.Header, string(text)}
}

// expect is send, with the outcome that the request must have.
func (c caller) expect(outcome, line, body string, headers ...string) answer {
	c.t.Helper()
	a := c.send(line, body, headers...)
	if a.outcome() != outcome {
		c.t.Fatalf("%s by %q: got %d %s, want %s\n%s", line, c.keys.AccessKeyID, a.status, a.outcome(), outcome, a.body)
	}
	return a
}
