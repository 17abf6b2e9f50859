package services_test

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/catalog"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/endpoint"
	"github.com/basaltstore/basalt/appliance/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/outbox"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/services"
	"github.com/basaltstore/basalt/appliance/services/mirror"
	"github.com/basaltstore/basalt/appliance/services/notify"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// configured makes a bucket with a setting.
func configured(t *testing.T, core *appliance.Core, versioning record.Versioning, kind record.Setting, document string) objects.Call {
	t.Helper()
	call := objects.Call{Actor: coretest.Root{}, Bucket: "bucket"}
	_, err := core.Objects.CreateBucket(call, record.Bucket{})
	must(t, err)
	must(t, core.Objects.Configure(call, func(b *catalog.Bucket) error {
		b.Versioning, b.Settings[kind] = versioning, []byte(document)
		return nil
	}))
	return call
}

func put(t *testing.T, core *appliance.Core, call objects.Call, body []byte) error {
	_, err := core.Objects.Put(t.Context(), call, new(objects.Write), objects.Body{Reader: bytes.NewReader(body), Size: int64(len(body))})
	return err
}

// expectOneLeft puts or deletes the key "bad", puts many after it, and waits until a server has taken all but one.
func expectOneLeft(t *testing.T, urn string, kind record.Setting, document string, deleted bool, serve http.HandlerFunc) {
	t.Helper()
	server := httptest.NewServer(serve)
	t.Cleanup(server.Close)
	core := coretest.New(t)
	call := configured(t, core, record.VersioningEnabled, kind, fmt.Sprintf(document, urn))
	for _, call.Key = range strings.Fields("bad a b c d e f g h i j k l m n o p q r s t") {
		if call.Key == "bad" && deleted {
			_, err := core.Objects.Delete(call, objects.Condition{}, false)
			must(t, err)
		} else {
			must(t, put(t, core, call, []byte("x")))
		}
	}
	must(t, core.Services.SetEndpoints(services.Endpoints{{Tenant: coretest.Tenant, URN: urn}: {URL: server.URL}}))
	defer func() { must(t, core.Services.Close()) }()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		queues, err := core.Services.Status()
		if must(t, err); queues[0].Backlog == 1 && strings.HasPrefix(queues[0].LastError, `"bucket/bad": `) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("the queue stays at %+v", queues[0])
		}
	}
}

func TestAKeyThatTheMirrorDeniesHoldsUpNoOther(t *testing.T) {
	const document = "<ReplicationConfiguration><Rule><Status>Enabled</Status><Destination><Bucket>%s</Bucket></Destination></Rule></ReplicationConfiguration>"
	for _, deleted := range []bool{false, true} {
		expectOneLeft(t, "urn:a:s3:::mirror", record.SettingReplication, document, deleted, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/mirror/bad" || r.URL.Query().Has("versioning") {
				http.Error(w, "<Error><Code>AccessDenied</Code></Error>", http.StatusForbidden)
			}
		})
	}
}

func TestABulkRequestThatIsRefusedWholeIsSplit(t *testing.T) {
	const document = "<MetadataNotificationConfiguration><Rule><Status>Enabled</Status><Destination><Urn>%s</Urn></Destination></Rule></MetadataNotificationConfiguration>"
	expectOneLeft(t, "urn:a:es:::d/i/t", record.SettingMetadataNotification, document, false, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		documents := bytes.Count(body, []byte("\n")) / 2
		if documents > 4 || bytes.Contains(body, []byte(`"key":"bad"`)) {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		}
		fmt.Fprintf(w, `{"items":[%s]}`, strings.Repeat(`,{"index":{"status":201}}`, documents)[1:])
	})
}

func TestAMirrorsFilterHasNoUnknownCondition(t *testing.T) {
	for _, filter := range []string{"<prefix>public/</prefix>", "<And><Suffix>.jpg</Suffix></And>"} {
		var c mirror.Configuration
		must(t, xml.Unmarshal([]byte("<ReplicationConfiguration><Rule><Status>Enabled</Status><Filter>"+filter+"</Filter></Rule></ReplicationConfiguration>"), &c))
		if err := c.Check(func(endpoint.URN, ...endpoint.Service) error { return nil }); !errors.Is(err, fault.NotSupported) {
			t.Errorf("%s: %v", filter, err)
		}
	}
}

func TestABacklogCannotKeepAFullPoolFromBeingEmptied(t *testing.T) {
	const rule = "<TopicConfiguration><Topic>urn:a:webhook:::down</Topic><Event>s3:ObjectRemoved:*</Event></TopicConfiguration>"
	const toLimit = outbox.MaxBacklogWhenFull / notify.MaxRules
	core := coretest.Open(t, enginetest.Format(t, enginetest.Options{DriveSize: 64 << 20}), appliance.Config{})
	call := configured(t, core, 0, record.SettingNotification, "<NotificationConfiguration>"+strings.Repeat(rule, notify.MaxRules)+"</NotificationConfiguration>")
	for i := range toLimit + 20 {
		call.Key = fmt.Sprint(i)
		must(t, put(t, core, call, nil))
	}
	expectBacklog := func(from, to, want int) {
		t.Helper()
		for i := from; i < to; i++ {
			call.Key = fmt.Sprint(i)
			_, err := core.Objects.Delete(call, objects.Condition{}, false)
			must(t, err)
		}
		queues, err := core.Services.Status()
		if must(t, err); queues[0].Backlog != int64(want) {
			t.Fatalf("after %d deletes the backlog is %d, not %d", to, queues[0].Backlog, want)
		}
	}
	expectBacklog(0, 1, notify.MaxRules)
	filler := objects.Call{Actor: call.Actor, Bucket: call.Bucket}
	for size, i := 8<<20, 0; size >= 1<<10; i++ {
		filler.Key = fmt.Sprint("filler", i)
		if err := put(t, core, filler, make([]byte, size)); errors.Is(err, fault.Full) {
			size /= 4
		} else {
			must(t, err)
		}
	}
	expectBacklog(1, toLimit+20, outbox.MaxBacklogWhenFull)
}
