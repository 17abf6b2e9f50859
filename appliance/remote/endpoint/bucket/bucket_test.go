package bucket_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/endpoint/bucket"
)

func open(t *testing.T, serve http.HandlerFunc) *bucket.Bucket {
	t.Helper()
	server := httptest.NewServer(serve)
	t.Cleanup(server.Close)
	b, err := bucket.Open(endpoint.Server{URL: server.URL}, "far", false)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b
}

func text(s string) *bucket.Object {
	return &bucket.Object{Key: "key", Bytes: strings.NewReader(s), Size: int64(len(s))}
}

func TestARestoreHasDaysUnlessTheObjectIsTiered(t *testing.T) {
	for class, status := range map[string]string{"GLACIER": "", "INTELLIGENT_TIERING": "DEEP_ARCHIVE_ACCESS"} {
		b := open(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Amz-Storage-Class", class)
			if status != "" {
				w.Header().Set("X-Amz-Archive-Status", status)
			}
			if body, _ := io.ReadAll(r.Body); r.Method == http.MethodPost && strings.Contains(string(body), "<Days>3<") != (status == "") {
				w.WriteHeader(http.StatusBadRequest)
			}
		})
		state, err := b.Archive(t.Context(), "key")
		if err == nil {
			err = b.Restore(t.Context(), "key", state, 3, "Bulk")
		}
		if err != nil || !state.Archived {
			t.Errorf("%s: %+v, %v", class, state, err)
		}
	}
}

func TestAWholeObjectDoesNotPassForARange(t *testing.T) {
	b := open(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "0123456789") })
	if _, err := b.Read(t.Context(), "key", 4, 2); err == nil {
		t.Error("the range was taken")
	}
}

func TestAFailureOfTheServerIsNotBlamedOnAKey(t *testing.T) {
	for _, c := range []struct {
		status int
		code   string
		blamed bool
	}{{403, "AccessDenied", true}, {400, "MetadataTooLarge", true}, {403, "AllAccessDisabled", false}, {400, "InvalidBucketName", false}, {404, "NoSuchBucket", false}} {
		b := open(t, func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "<Error><Code>"+c.code+"</Code></Error>", c.status)
		})
		if err := b.Put(t.Context(), text("x")); err == nil || bucket.RefusesKey(err) != c.blamed {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestNeitherARedirectNorTheEnvironmentLeadsElsewhere(t *testing.T) {
	var strays atomic.Int64
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strays.Add(1) }))
	defer elsewhere.Close()
	for _, name := range []string{"AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_EC2_METADATA_SERVICE_ENDPOINT"} {
		t.Setenv(name, elsewhere.URL)
	}
	t.Setenv("AWS_ACCESS_KEY_ID", "STRAY")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "stray-secret")
	b := open(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			strays.Add(1)
		}
		http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
	})
	if err := b.Put(t.Context(), text("x")); bucket.Status(err) != http.StatusTemporaryRedirect || strays.Load() != 0 {
		t.Errorf("%d requests strayed: %v", strays.Load(), err)
	}
}
