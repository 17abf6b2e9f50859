package services_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/catalog"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/services"
)

// expectOneLeft queues the key "bad" and many after it, and waits until a server has taken all but one.
func expectOneLeft(t *testing.T, urn string, kind record.Setting, document string, serve http.HandlerFunc) {
	t.Helper()
	server := httptest.NewServer(serve)
	t.Cleanup(server.Close)
	core := coretest.New(t)
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	call := objects.Call{Actor: coretest.Root{}, Bucket: "bucket"}
	_, err := core.Objects.CreateBucket(call, record.Bucket{})
	must(err)
	must(core.Objects.Configure(call, func(b *catalog.Bucket) error {
		b.Settings[kind] = fmt.Appendf(nil, document, urn)
		return nil
	}))
	for _, call.Key = range strings.Fields("bad a b c d e f g h i j k l m n o p q r s t") {
		_, err := core.Objects.Put(t.Context(), call, new(objects.Write), objects.Body{Reader: strings.NewReader("x"), Size: 1})
		must(err)
	}
	must(core.Services.SetEndpoints(services.Endpoints{{Tenant: coretest.Tenant, URN: urn}: {URL: server.URL}}))
	defer func() { must(core.Services.Close()) }()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		queues, err := core.Services.Status()
		if must(err); queues[0].Backlog == 1 && strings.HasPrefix(queues[0].LastError, `"bucket/bad": `) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("the queue stays at %+v", queues[0])
		}
	}
}

func TestAKeyThatTheMirrorDeniesHoldsUpNoOther(t *testing.T) {
	const document = "<ReplicationConfiguration><Rule><Status>Enabled</Status><Destination><Bucket>%s</Bucket></Destination></Rule></ReplicationConfiguration>"
	expectOneLeft(t, "urn:a:s3:::mirror", record.SettingReplication, document, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/mirror/bad" {
			http.Error(w, "<Error><Code>AccessDenied</Code></Error>", http.StatusForbidden)
		}
	})
}

func TestABulkRequestThatIsRefusedWholeIsSplit(t *testing.T) {
	const document = "<MetadataNotificationConfiguration><Rule><Status>Enabled</Status><Destination><Urn>%s</Urn></Destination></Rule></MetadataNotificationConfiguration>"
	expectOneLeft(t, "urn:a:es:::d/i/t", record.SettingMetadataNotification, document, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		documents := bytes.Count(body, []byte("\n")) / 2
		if documents > 4 || bytes.Contains(body, []byte(`"key":"bad"`)) {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		}
		fmt.Fprintf(w, `{"items":[%s]}`, strings.Repeat(`,{"index":{"status":201}}`, documents)[1:])
	})
}
