package s3api

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

func TestADeposedHeadAnswersOnlyThatItIsUnavailable(t *testing.T) {
	var deposed atomic.Bool
	h := handlerOf(t, coretest.Leased(t, func() error {
		if deposed.Load() {
			return errors.New("deposed")
		}
		return nil
	}).Objects)
	expect(t, h, signed(t, "PUT /bkt/key", strings.NewReader("old")), http.StatusOK)
	requests := map[string]func() *http.Request{
		"an unknown key": func() *http.Request {
			r := signed(t, "GET /bkt/key", nil)
			r.Header.Set("Authorization", strings.Replace(r.Header.Get("Authorization"), "ROOTKEY", "NEWKEY", 1))
			return r
		},
		"a preflight": func() *http.Request {
			r := httptest.NewRequest(http.MethodOptions, "/bkt/key", nil)
			r.Header.Set("Origin", "https://example.com")
			r.Header.Set("Access-Control-Request-Method", http.MethodGet)
			return r
		},
		"a call to STS": func() *http.Request {
			return signedForService(t, "POST /?Action=GetCallerIdentity&Version=2011-06-15", "sts")
		},
	}
	for _, line := range []string{
		"GET /", "GET /bkt", "HEAD /bkt", "GET /bkt/key", "HEAD /bkt/key", "GET /bkt/absent", "GET /absent",
		"DELETE /bkt/absent", "DELETE /bkt", "GET /bkt?location", "GET /bkt?policy", "GET /bkt?uploads",
	} {
		requests[line] = func() *http.Request { return signed(t, line, nil) }
	}
	for name, request := range requests {
		for _, state := range []bool{true, false} {
			deposed.Store(state)
			w := httptest.NewRecorder()
			if h.ServeHTTP(w, request()); (w.Code == http.StatusServiceUnavailable) != state || name == "a call to STS" && !state && w.Code != http.StatusOK {
				t.Errorf("%s, deposed %t: %d %s", name, state, w.Code, w.Body)
			}
		}
	}
}

func signedForService(t *testing.T, line, service string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, target, nil)
	keys := aws.Credentials{AccessKeyID: "ROOTKEY", SecretAccessKey: "root-secret"}
	if err := v4.NewSigner().SignHTTP(t.Context(), keys, r, fmt.Sprintf("%x", sha256.Sum256(nil)), service, record.OriginalRegion, time.Now()); err != nil {
		t.Fatal(err)
	}
	return r
}
