package services_test

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/jobs/services/mirror"
	"github.com/basaltstore/basalt/appliance/jobs/services/notify"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
)

// Documents that send every change to the URN that is put in.
const (
	mirrorRules = "<ReplicationConfiguration><Rule><Status>Enabled</Status><Destination><Bucket>%s</Bucket></Destination></Rule></ReplicationConfiguration>"
	searchRules = "<MetadataNotificationConfiguration><Rule><Status>Enabled</Status><Destination><Urn>%s</Urn></Destination></Rule></MetadataNotificationConfiguration>"
	topicRules  = "<NotificationConfiguration><TopicConfiguration><Topic>%s</Topic><Event>s3:ObjectCreated:*</Event></TopicConfiguration></NotificationConfiguration>"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// configured makes a bucket with a setting.
func configured(t *testing.T, core *assembly.Parts, versioning record.Versioning, kind record.Setting, document string) objects.Call {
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

func put(t *testing.T, core *assembly.Parts, call objects.Call, body []byte) error {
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
	awaitQueue(t, core, 1, `"bucket/bad": `)
}

// awaitQueue waits until the only queue has a backlog, and an error that contains a text.
func awaitQueue(t *testing.T, core *assembly.Parts, backlog int64, text string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		queues, err := core.Services.Status()
		must(t, err)
		if queues[0].Backlog == backlog && strings.Contains(queues[0].LastError, text) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("the queue stays at %+v", queues[0])
		}
	}
}

func TestAKeyThatTheMirrorDeniesHoldsUpNoOther(t *testing.T) {
	for _, deleted := range []bool{false, true} {
		expectOneLeft(t, "urn:a:s3:::mirror", record.SettingReplication, mirrorRules, deleted, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/mirror/bad" || r.URL.Query().Has("versioning") {
				http.Error(w, "<Error><Code>AccessDenied</Code></Error>", http.StatusForbidden)
			}
		})
	}
}

func TestABulkRequestThatIsRefusedWholeIsSplit(t *testing.T) {
	for _, status := range []int{http.StatusRequestEntityTooLarge, http.StatusForbidden} {
		expectOneLeft(t, "urn:a:es:::d/i/t", record.SettingMetadataNotification, searchRules, false, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			documents := bytes.Count(body, []byte("\n")) / 2
			if documents > 4 || bytes.Contains(body, []byte(`"key":"bad"`)) {
				w.WriteHeader(status)
				return
			}
			fmt.Fprintf(w, `{"items":[%s]}`, strings.Repeat(`,{"index":{"status":201}}`, documents)[1:])
		})
	}
}

func TestANotificationThatAlwaysFailsHoldsUpNoOther(t *testing.T) {
	for _, c := range []struct {
		urn    string
		status int
	}{{"urn:a:webhook:::h", http.StatusInternalServerError}, {"urn:a:webhook:::h", http.StatusForbidden}, {"urn:a:sns:::t", http.StatusBadRequest}} {
		expectOneLeft(t, c.urn, record.SettingNotification, topicRules, false, func(w http.ResponseWriter, r *http.Request) {
			message := r.PostFormValue("Message")
			if body, _ := io.ReadAll(r.Body); strings.Contains(message+string(body), `"key":"bad"`) {
				http.Error(w, "<ErrorResponse><Error><Code>InvalidParameter</Code></Error></ErrorResponse>", c.status)
			}
		})
	}
}

func TestRequestsAreSignedForTheEndpointsRegionOrElseTheURNs(t *testing.T) {
	for _, c := range []struct {
		urn, region string
		kind        record.Setting
		rules, want string
	}{
		{"arn:aws:s3:eu-west-1::mirror", "", record.SettingReplication, mirrorRules, "/eu-west-1/s3/"},
		{"urn:a:s3:eu-west-1::mirror", "ap-south-1", record.SettingReplication, mirrorRules, "/ap-south-1/s3/"},
		{"urn:a:s3:::mirror", "", record.SettingReplication, mirrorRules, "/us-east-1/s3/"},
		{"arn:aws:sns:eu-west-1:1:topic", "", record.SettingNotification, topicRules, "/eu-west-1/sns/"},
		{"arn:aws:es:eu-west-1:1:domain/d/i/t", "", record.SettingMetadataNotification, searchRules, "/eu-west-1/es/"},
	} {
		signatures := make(chan string, 1)
		server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			select {
			case signatures <- r.Header.Get("Authorization"):
			default:
			}
		}))
		core := coretest.New(t)
		call := configured(t, core, 0, c.kind, fmt.Sprintf(c.rules, c.urn))
		call.Key = "key"
		must(t, put(t, core, call, nil))
		must(t, core.Services.SetEndpoints(services.Endpoints{
			{Tenant: coretest.Tenant, URN: c.urn}: {URL: server.URL, Region: c.region, AccessKey: "KEY", SecretKey: "secret"},
		}))
		if signature := <-signatures; !strings.Contains(signature, c.want) {
			t.Errorf("%s with the region %q: %s", c.urn, c.region, signature)
		}
		must(t, core.Services.Close())
		server.Close()
	}
}

// fullIndex serves the bulk API of an index that has no room for another field.
type fullIndex struct {
	sync.Mutex
	sizes map[string]int // of its documents, by id
}

func (x *fullIndex) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x.Lock()
	defer x.Unlock()
	var items []string
	for lines := json.NewDecoder(r.Body); lines.More(); {
		var action map[string]map[string]string
		var document struct {
			Size     int
			Metadata map[string]string
		}
		switch err := lines.Decode(&action); {
		case err != nil, action["index"] != nil && lines.Decode(&document) != nil:
			return
		case action["delete"] != nil:
			delete(x.sizes, action["delete"]["_id"])
			items = append(items, `{"delete":{"status":200}}`)
		case len(document.Metadata) > 0:
			items = append(items, `{"index":{"status":400,"error":{"type":"mapper_parsing_exception","reason":"failed to parse",
				"caused_by":{"type":"illegal_argument_exception","reason":"Limit of total fields [1000] has been exceeded"}}}}`)
		default:
			x.sizes[action["index"]["_id"]] = document.Size
			items = append(items, `{"index":{"status":201}}`)
		}
	}
	fmt.Fprintf(w, `{"items":[%s]}`, strings.Join(items, ","))
}

func TestALaterChangeReplacesADocumentThatTheIndexRefuses(t *testing.T) {
	const urn = "urn:a:es:::d/i/t"
	index := &fullIndex{sizes: map[string]int{}}
	server := httptest.NewServer(index)
	defer server.Close()
	core := coretest.New(t)
	call := configured(t, core, 0, record.SettingMetadataNotification, fmt.Sprintf(searchRules, urn))
	must(t, core.Services.SetEndpoints(services.Endpoints{{Tenant: coretest.Tenant, URN: urn}: {URL: server.URL}}))
	defer func() { must(t, core.Services.Close()) }()
	for _, call.Key = range []string{"deleted", "replaced"} {
		must(t, put(t, core, call, []byte("old")))
		write := &objects.Write{Template: record.Version{Metadata: record.Pairs{{Name: "new-field", Value: "x"}}}}
		_, err := core.Objects.Put(t.Context(), call, write, objects.Body{Reader: strings.NewReader("")})
		must(t, err)
	}
	awaitQueue(t, core, 2, "raise its index.mapping.total_fields.limit")

	must(t, put(t, core, call, []byte("newer")))
	call.Key = "deleted"
	_, err := core.Objects.Delete(call, objects.Condition{}, false)
	must(t, err)
	awaitQueue(t, core, 0, "")
	index.Lock()
	defer index.Unlock()
	if got := slices.Collect(maps.Values(index.sizes)); !slices.Equal(got, []int{len("newer")}) {
		t.Errorf("the index has documents of the sizes %v", got)
	}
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
	core := coretest.Open(t, enginetest.Format(t, enginetest.Options{DriveSize: 64 << 20}), assembly.Config{})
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
		must(t, err)
		if queues[0].Backlog != int64(want) {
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
