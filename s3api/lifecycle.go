package s3api

import (
	"cmp"
	"encoding/xml"
	"net/http"
	"net/url"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

const (
	headerMinimumSize = "X-Amz-Transition-Default-Minimum-Object-Size"
	maxRestoreDays    = 30000
)

func (r *request) getLifecycle() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	rules, err := lifecycle.Of(b)
	if err != nil {
		return err
	}
	if len(rules.Rules) == 0 {
		return s3err.NoSuchLifecycleConfiguration.New("The bucket has no lifecycle configuration.")
	}
	r.set(headerMinimumSize, rules.MinimumSize)
	rules.MinimumSize = ""
	return replyDocument(r, rules)
}

func parseLifecycle(r *request) ([]byte, error) {
	var rules lifecycle.Configuration
	if _, err := readSetting(r, &rules); err != nil {
		return nil, err
	}
	rules.MinimumSize = cmp.Or(r.header(headerMinimumSize), lifecycle.SmallStay)
	if err := rules.Prepare(r.mapped); err != nil {
		return nil, err
	}
	r.set(headerMinimumSize, rules.MinimumSize)
	return s3xml.Encode(rules, s3xml.Amazon)
}

// mapped reports whether the admin has given a storage class a placement.
func (r *request) mapped(class record.Class) bool {
	_, mapped := r.objects.Policy().Classes[class]
	return mapped
}

// setExpiration says when lifecycle will expire the current version.
func (r *request) setExpiration(o objects.Object) {
	if o.Bucket.Settings[record.SettingLifecycle] == nil || r.call.Version != record.Current {
		return
	}
	if expiry := r.objects.Expiry(o); expiry.At != lifecycle.Never {
		r.set("X-Amz-Expiration", `expiry-date="`+expiry.At.Time().Format(http.TimeFormat)+`", rule-id="`+url.PathEscape(expiry.Rule)+`"`)
	}
}

// setAbortDate says when lifecycle will remove an unfinished upload.
func (r *request) setAbortDate(b *catalog.Bucket, begun record.Time) {
	rules, _ := lifecycle.Of(b) // a document that can't be read aborts nothing
	if abort := rules.Abort(r.call.Key, begun, r.objects.Policy().Day); abort.Rule != "" {
		r.set("X-Amz-Abort-Date", abort.At.Time().Format(http.TimeFormat))
		r.set("X-Amz-Abort-Rule-Id", url.PathEscape(abort.Rule))
	}
}

type restoreRequest struct {
	XMLName xml.Name `xml:"RestoreRequest"`
	Days    int32
	Tier    string `xml:"GlacierJobParameters>Tier"`
	Type    string
}

func (r *request) restoreObject() error {
	var asked restoreRequest
	if err := decodeDocument(r, &asked); err != nil {
		return err
	}
	switch {
	case asked.Type != "":
		return s3err.XNotImplemented.New("A restore can't have a Type.")
	case asked.Days < 1 || asked.Days > maxRestoreDays:
		return s3err.InvalidArgument.Newf("A restore lasts from 1 to %d Days.", maxRestoreDays)
	case asked.Tier != "" && asked.Tier != "Standard" && asked.Tier != "Bulk" && asked.Tier != "Expedited":
		return s3err.MalformedXML.New("A restore's Tier is Standard, Bulk or Expedited.")
	}
	o, begun, err := r.objects.Restore(r.ctx, r.call, asked.Days, asked.Tier)
	if r.setVersion(o); err != nil {
		return err
	}
	if begun {
		return r.reply(http.StatusAccepted)
	}
	return r.reply(http.StatusOK)
}
