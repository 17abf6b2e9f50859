package s3api

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/signature"
	"github.com/basaltstore/basalt/s3api/uri"
)

// newHandler serves a real core on simulated drives, which has the bucket "bkt".
func newHandler(t testing.TB) *Handler { return handlerOf(t, coretest.New(t).Objects) }

func handlerOf(t testing.TB, core *objects.Service) *Handler {
	set, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{
		{ID: coretest.Tenant, Name: "main", Keys: []identity.Key{{Access: "ROOTKEY", Secret: "root-secret"}}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	h := New(Config{
		Objects: core, Identities: identity.NewRegistry(set, time.Now),
		Options: Options{Regions: []string{record.OriginalRegion}}, Now: time.Now, Log: slog.New(slog.DiscardHandler),
	})
	expect(t, h, signed(t, "PUT /bkt", nil), http.StatusOK)
	return h
}

func signed(t testing.TB, line string, body io.Reader) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	return sign(t, httptest.NewRequest(method, target, body))
}

func sign(t testing.TB, r *http.Request) *http.Request {
	r.Header.Set("X-Amz-Content-Sha256", signature.UnsignedPayload)
	err := v4.NewSigner().SignHTTP(context.Background(), aws.Credentials{AccessKeyID: "ROOTKEY", SecretAccessKey: "root-secret"},
		r, signature.UnsignedPayload, "s3", record.OriginalRegion, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	if r.ContentLength > 0 {
		r.Header["Content-Length"] = []string{strconv.FormatInt(r.ContentLength, 10)}
	}
	return r
}

func expect(t testing.TB, h *Handler, r *http.Request, status int) string {
	t.Helper()
	w := httptest.NewRecorder()
	if h.ServeHTTP(w, r); w.Code != status {
		t.Fatalf("%s %s: got %d %s, want %d", r.Method, r.RequestURI, w.Code, w.Body, status)
	}
	return w.Body.String()
}

func TestNoTwoRowsShareARoute(t *testing.T) {
	if rows, routes := len(operations()), len(newTable()); rows != routes {
		t.Fatalf("%d rows have %d routes", rows, routes)
	}
	for _, o := range operations() {
		if o.subresource != "" && !uri.IsSubresource(o.subresource) {
			t.Errorf("%s is out of reach: %q isn't known as a sub-resource", o.name, o.subresource)
		}
	}
}

func TestTheManualHasARowForEachOperation(t *testing.T) {
	manual, err := os.ReadFile("../docs/s3.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range OperationNames() {
		if !strings.Contains(string(manual), "\n| "+name+" |") {
			t.Errorf("docs/s3.md has no row for %s", name)
		}
	}
}

func TestAPolicySeesEveryLineOfAGrant(t *testing.T) {
	h := newHandler(t)
	const own = "id=" + string(coretest.Tenant)
	expect(t, h, signed(t, "PUT /bkt?policy", strings.NewReader(`{"Statement":{"Effect":"Deny","Principal":"*","Action":"s3:PutObject",
		"Resource":"arn:aws:s3:::bkt/*","Condition":{"StringNotEquals":{"s3:x-amz-grant-read":"`+own+`"}}}}`)), http.StatusNoContent)
	granting := func(lines ...string) *http.Request {
		r := httptest.NewRequest(put, "/bkt/key", strings.NewReader("x"))
		r.Header["X-Amz-Grant-Read"] = lines
		return sign(t, r)
	}
	expect(t, h, granting(own), http.StatusOK)
	expect(t, h, granting(own, "uri="+groupURIs[record.GranteeAllUsers]), http.StatusForbidden)
}

func TestNoPartOfASettingIsPassedOver(t *testing.T) {
	h := newHandler(t)
	expect(t, h, signed(t, "PUT /bkt?lifecycle", strings.NewReader(`<LifecycleConfiguration><Rule><Status>Enabled</Status>
		<Filter><Prefix>logs/</Prefix><Prefix/></Filter><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>`)), http.StatusBadRequest)
	expect(t, h, signed(t, "PUT /bkt?publicAccessBlock", strings.NewReader(
		"<PublicAccessBlockConfiguration><BlockPublicACLs>true</BlockPublicACLs></PublicAccessBlockConfiguration>")), http.StatusBadRequest)
	expect(t, h, signed(t, "PUT /bkt?encryption", strings.NewReader(`<ServerSideEncryptionConfiguration><Rule>
		<ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault>
		<BlockedEncryptionTypes><EncryptionType>NONE</EncryptionType><EncryptionType>SSE-C</EncryptionType></BlockedEncryptionTypes>
		</Rule></ServerSideEncryptionConfiguration>`)), http.StatusNotImplemented)
}

func TestAMisspeltElementDeletesNothing(t *testing.T) {
	h := newHandler(t)
	expect(t, h, signed(t, "PUT /bkt/k", strings.NewReader("x")), http.StatusOK)
	for name, list := range map[string]string{
		"VersionID": "<Object><Key>k</Key><VersionID>1</VersionID></Object>",
		"Etag":      "<Object><Key>k</Key></Object><Object><Key>k</Key><Etag>1</Etag></Object>",
		"VersionId": "<Object><Key>k</Key></Object><VersionId>1</VersionId>",
	} {
		answer := expect(t, h, signed(t, "POST /bkt?delete", strings.NewReader("<Delete>"+list+"</Delete>")), http.StatusBadRequest)
		if !strings.Contains(answer, name) {
			t.Errorf("%s isn't named in %s", name, answer)
		}
	}
	expect(t, h, signed(t, "GET /bkt/k", nil), http.StatusOK)
}

// onRead calls a function when it is reached, and holds nothing.
type onRead func()

func (f onRead) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func TestDocumentsShareAMemoryLimit(t *testing.T) {
	h := newHandler(t)
	const list = "<Delete><Object><Key>k</Key></Object></Delete>"
	padding, open := strings.Repeat(" ", maxListBytes/2), 0
	// Each request starts the next while its own body is still arriving.
	var send func()
	send = func() {
		if open++; open*len(padding) > 2*maxDocumentMemory {
			t.Fatalf("%d documents are held at once", open)
		}
		w := httptest.NewRecorder()
		h.ServeHTTP(w, signed(t, "POST /bkt?delete", io.MultiReader(strings.NewReader(padding), onRead(func() {
			expect(t, h, signed(t, "POST /bkt?delete", strings.NewReader(list)), http.StatusOK)
			send()
		}), iotest.ErrReader(s3err.IncompleteBody.New("the client left")))))
		if body := w.Body.String(); !strings.Contains(body, "IncompleteBody") && !strings.Contains(body, "SlowDown") {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	}
	if send(); open < 4 || h.documentBytes.Load() != 0 {
		t.Fatalf("%d documents were let in, and %d bytes are still charged", open, h.documentBytes.Load())
	}
}

func TestAnonymousSendersLeaveRoomForTheLongestSignedDocument(t *testing.T) {
	h := newHandler(t)
	const list = "<Delete><Object><Key>k</Key></Object></Delete>"
	padding, refused := strings.Repeat(" ", maxListBytes-len(list)), false
	// Each request starts the next while its own body is still arriving, until one is refused.
	var send func()
	send = func() {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/bkt?delete", io.MultiReader(strings.NewReader(padding[:1<<20]), onRead(send))))
		if w.Code == http.StatusServiceUnavailable {
			refused = true
			expect(t, h, signed(t, "POST /bkt?delete", strings.NewReader(list+padding)), http.StatusOK)
		}
	}
	if send(); !refused || h.anonymousBytes.Load() != 0 || h.documentBytes.Load() != 0 {
		t.Fatalf("refused: %v; %d and %d bytes are still charged", refused, h.anonymousBytes.Load(), h.documentBytes.Load())
	}
}

func TestABugIsLoggedAndCountedButNotShown(t *testing.T) {
	h := newHandler(t)
	var log strings.Builder
	observed := 0
	h.config.Log = slog.New(slog.NewTextHandler(&log, nil))
	h.config.Observe = func(_ string, status int, _, _ int64, _ time.Duration) { observed = status }
	body := expect(t, h, signed(t, "PUT /bkt?tagging", onRead(func() { panic("planted") })), http.StatusInternalServerError)
	if strings.Contains(body, "planted") || !strings.Contains(log.String(), "planted") || observed != http.StatusInternalServerError {
		t.Fatalf("answered %s, logged %s, observed %d", body, &log, observed)
	}
}
