package notify

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
)

type principal struct {
	ID string `json:"principalId"`
}

// eventRecord is Amazon's record, without the fields that StorageGRID leaves out.
type eventRecord struct {
	Version  string    `json:"eventVersion"`
	Source   string    `json:"eventSource"`
	Time     string    `json:"eventTime"`
	Name     string    `json:"eventName"`
	Identity principal `json:"userIdentity"`
	Request  struct {
		Address string `json:"sourceIPAddress,omitempty"`
	} `json:"requestParameters"`
	Response struct{} `json:"responseElements"`
	S3       struct {
		Schema string `json:"s3SchemaVersion"`
		Rule   string `json:"configurationId"`
		Bucket struct {
			Name  string    `json:"name"`
			Owner principal `json:"ownerIdentity"`
			ARN   string    `json:"arn"`
		} `json:"bucket"`
		Object struct {
			Key       string `json:"key"`
			Size      *int64 `json:"size,omitempty"`
			ETag      string `json:"eTag,omitempty"`
			Version   string `json:"versionId,omitempty"`
			Sequencer string `json:"sequencer"`
		} `json:"object"`
	} `json:"s3"`
}

// Message returns what a rule sends for an event. sequence rises with each event.
func (t *Topic) Message(e *catalog.Event, sequence uint64) ([]byte, error) {
	origin := e.Actor.Origin()
	r := eventRecord{
		Version: "2.0", Source: "sgws:s3", Time: e.Time.Time().Format("2006-01-02T15:04:05.000Z"), Name: eventName(e.Cause),
		Identity: principal{cmp.Or(string(origin.Tenant), "anonymous")},
	}
	if _, own := e.Actor.(catalog.System); own {
		r.Identity.ID = "basalt"
	}
	if origin.Address.IsValid() {
		r.Request.Address = origin.Address.String()
	}
	r.S3.Schema, r.S3.Rule = "1.0", t.ID
	bucket, object := &r.S3.Bucket, &r.S3.Object
	bucket.Name, bucket.Owner.ID, bucket.ARN = e.Bucket.Name, string(e.Bucket.Tenant), "urn:sgws:s3:::"+e.Bucket.Name
	object.Key, object.Sequencer = strings.ReplaceAll(url.QueryEscape(e.Key), "%2F", "/"), fmt.Sprintf("%016X", sequence)
	if e.Cause != catalog.CauseDelete && e.Cause != catalog.CauseDeleteMarker {
		object.Size, object.ETag = &e.Version.Size, e.Version.ETag.String()
	}
	if e.Bucket.Versioned() {
		object.Version = e.Version.ID().String()
	}
	return json.Marshal(struct{ Records []eventRecord }{[]eventRecord{r}})
}
