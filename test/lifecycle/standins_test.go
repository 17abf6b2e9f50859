package lifecycle_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
)

// standIn is a server that can be down, and serves one request at a time.
type standIn struct {
	*httptest.Server
	sync.Mutex
	up       bool
	requests int // since it came up
}

func (s *standIn) start(t *testing.T, down, serve http.HandlerFunc) {
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.Lock()
		defer s.Unlock()
		if !s.up {
			down(w, r)
			return
		}
		s.requests++
		serve(w, r)
	}))
	t.Cleanup(s.Close)
}

func (s *standIn) locked(do func()) {
	s.Lock()
	defer s.Unlock()
	do()
}

func unavailable(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusServiceUnavailable)
}

// inbox is a stand-in that keeps the notifications it takes.
type inbox struct {
	standIn
	messages []string
}

// newWebhook redirects while it is down, to a place that nobody may ask for.
func newWebhook(t *testing.T) *inbox {
	in := new(inbox)
	in.start(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/basalt" {
			t.Error("a redirect was followed")
		}
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	}, func(_ http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil {
			in.messages = append(in.messages, string(body))
		}
	})
	return in
}

// newSNS serves Publish in the query protocol, and throttles its third request.
func newSNS(t *testing.T, topic string) *inbox {
	refuse := func(w http.ResponseWriter, status int, code string) {
		w.WriteHeader(status)
		fmt.Fprintf(w, `<ErrorResponse xmlns="http://sns.amazonaws.com/doc/2010-03-31/"><Error><Type>Sender</Type><Code>%s</Code><Message>no</Message></Error></ErrorResponse>`, code)
	}
	in := new(inbox)
	in.start(t, func(w http.ResponseWriter, _ *http.Request) {
		refuse(w, http.StatusInternalServerError, "InternalError")
	},
		func(w http.ResponseWriter, r *http.Request) {
			switch signature := r.Header.Get("Authorization"); {
			case !strings.Contains(signature, "Credential=SNSKEY/") || !strings.Contains(signature, "/eu-west-1/sns/"):
				refuse(w, http.StatusForbidden, "AuthorizationError")
			case r.PostFormValue("Action") != "Publish" || r.PostFormValue("TopicArn") != topic:
				refuse(w, http.StatusNotFound, "NotFound")
			case in.requests == 3:
				refuse(w, http.StatusBadRequest, "Throttling")
			default:
				in.messages = append(in.messages, r.PostFormValue("Message"))
				fmt.Fprint(w, `<PublishResponse xmlns="http://sns.amazonaws.com/doc/2010-03-31/"><PublishResult><MessageId>1</MessageId></PublishResult></PublishResponse>`)
			}
		})
	return in
}

type searchDocument struct {
	Bucket, Key, VersionID, AccountID, MD5, Region string
	Size                                           int
	Metadata, Tags                                 map[string]string
}

// index serves the bulk API. It throttles every other action of its first request, and refuses the
// documents with the metadata "unmappable" while it is fussy.
type index struct {
	standIn
	fussy     bool
	documents map[string]searchDocument
}

func newIndex(t *testing.T) *index {
	x := &index{fussy: true, documents: map[string]searchDocument{}}
	x.start(t, unavailable, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if name, password, _ := r.BasicAuth(); name != "indexer" || password != "indexer-password" {
			w.WriteHeader(http.StatusUnauthorized)
		} else if r.URL.Path != "/photos/_bulk" || r.Header.Get("Content-Type") != "application/x-ndjson" || !bytes.HasSuffix(body, []byte("\n")) {
			w.WriteHeader(http.StatusBadRequest)
		} else {
			items := x.apply(json.NewDecoder(bytes.NewReader(body)))
			fmt.Fprintf(w, `{"took":1,"errors":%v,"items":[%s]}`, strings.Contains(items, `"error"`), items)
		}
	})
	return x
}

func (x *index) apply(lines *json.Decoder) string {
	type target struct {
		ID string `json:"_id"`
	}
	var items []string
	for lines.More() {
		var action struct{ Index, Delete *target }
		var document searchDocument
		if lines.Decode(&action) != nil || action.Index != nil && lines.Decode(&document) != nil {
			break
		}
		name, outcome := "index", `"status":201`
		if action.Delete != nil {
			name, outcome = "delete", `"status":200`
		}
		switch {
		case x.requests == 1 && len(items)%2 == 0:
			outcome = `"status":429,"error":{"type":"es_rejected_execution_exception","reason":"the queue is full"}`
		case x.fussy && document.Metadata["unmappable"] != "":
			outcome = `"status":400,"error":{"type":"mapper_parsing_exception","reason":"failed to parse"}`
		case action.Index != nil:
			x.documents[action.Index.ID] = document
		case x.documents[action.Delete.ID].Key == "":
			outcome = `"status":404,"result":"not_found"`
		default:
			delete(x.documents, action.Delete.ID)
		}
		items = append(items, fmt.Sprintf(`{%q:{%s}}`, name, outcome))
	}
	return strings.Join(items, ",")
}

func (x *index) find(key string) (found []searchDocument) {
	x.Lock()
	defer x.Unlock()
	for d := range maps.Values(x.documents) {
		if d.Key == key {
			found = append(found, d)
		}
	}
	return found
}

// archive is an S3 bucket of one object, which it archives at once.
type archive struct {
	standIn
	object  []byte
	restore string // the header
}

func newArchive(t *testing.T) *archive {
	a := new(archive)
	a.up = true
	refuse := func(w http.ResponseWriter, status int, code string) {
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>no</Message></Error>", code)
	}
	a.start(t, unavailable, func(w http.ResponseWriter, r *http.Request) {
		restored := strings.Contains(a.restore, `"false"`)
		switch {
		case r.Method == http.MethodPut && r.Header.Get("X-Amz-Storage-Class") == "DEEP_ARCHIVE":
			a.object, _ = io.ReadAll(r.Body)
		case r.Method == http.MethodHead:
			if w.Header().Set("X-Amz-Storage-Class", "DEEP_ARCHIVE"); a.restore != "" {
				w.Header().Set("X-Amz-Restore", a.restore)
			}
		case r.Method == http.MethodGet && restored:
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(a.object))
		case r.Method == http.MethodGet:
			refuse(w, http.StatusForbidden, "InvalidObjectState")
		case !r.URL.Query().Has("restore"):
			refuse(w, http.StatusNotImplemented, "NotImplemented")
		case a.restore == "":
			a.restore = `ongoing-request="true"`
			w.WriteHeader(http.StatusAccepted)
		case !restored:
			refuse(w, http.StatusConflict, "RestoreAlreadyInProgress")
		}
	})
	return a
}
