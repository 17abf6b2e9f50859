package scanner_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// addCloud adds the cloud pool "far", and returns its copies by their paths.
func (w *world) addCloud() *sync.Map {
	var copies sync.Map
	server := httptest.NewServer(http.HandlerFunc(func(answer http.ResponseWriter, r *http.Request) {
		switch data, there := copies.Load(r.URL.Path); {
		case r.Method == http.MethodPut:
			body, _ := io.ReadAll(r.Body) // a short copy fails the test when it is read
			copies.Store(r.URL.Path, body)
		case r.Method == http.MethodDelete:
			copies.Delete(r.URL.Path)
		case there:
			http.ServeContent(answer, r, "", time.Time{}, bytes.NewReader(data.([]byte)))
		case r.URL.Path != "/far":
			answer.WriteHeader(http.StatusNotFound)
		}
	}))
	w.t.Cleanup(server.Close)
	w.must(w.Clouds.Set(map[string]cloud.Target{"far": {Server: endpoint.Server{URL: server.URL}, Bucket: "far"}}))
	return &copies
}

// slowReader lets something happen after a request has found its version.
type slowReader struct {
	coretest.Root
	meanwhile func()
}

func (r slowReader) Authorize(policy.Action, *catalog.Bucket, string, *record.Version) error {
	r.meanwhile()
	return nil
}

func TestAReadSurvivesItsObjectsReturnFromTheCloud(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	copies := w.addCloud()
	w.putAll("key")
	w.setRules(ilm.Rule{Name: "away", Steps: []ilm.Step{{Placement: ilm.Placement{Cloud: "far"}}}})
	w.expect(0, "key")
	if !w.stat("key").Remote.Only {
		t.Fatal("the object has stayed on the drives")
	}
	at := call("key")
	at.Actor = slowReader{meanwhile: sync.OnceFunc(func() {
		w.setRules()
		w.expect(0, "key")
		w.must(w.Clouds.Purge(t.Context()))
		for path := range copies.Range {
			t.Errorf("%s has not been purged", path)
		}
	})}
	o, err := w.Objects.Open(at, nil)
	w.must(err)
	defer o.Close()
	var got bytes.Buffer
	if err := o.Send(t.Context(), &got, 0, o.Version.Size); err != nil || got.String() != "key" {
		t.Fatalf("read %q, %v", &got, err)
	}
}
