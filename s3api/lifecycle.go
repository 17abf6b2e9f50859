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

func (r *request) putLifecycle() error {
	var rules lifecycle.Configuration
	if _, err := readSetting(r, &rules); err != nil {
		return err
	}
	rules.MinimumSize = cmp.Or(r.header(headerMinimumSize), lifecycle.SmallStay)
	if err := rules.Prepare(r.mapped); err != nil {
		return err
	}
	r.set(headerMinimumSize, rules.MinimumSize)
	return storeSetting(r, record.SettingLifecycle, rules, s3xml.Amazon)
}

// mapped reports whether the admin has given a storage class a placement.
func (r *request) mapped(class record.Class) bool {
	_, mapped := r.objects.Policy().Classes[class]
	return mapped
}

// readSetting authorizes a request before it decodes the body, because judging
// the document tells what the admin has configured.
func readSetting[Document any](r *request, document *Document) (*catalog.Bucket, error) {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return nil, err
	}
	return b, decodeDocument(r, document)
}

func storeSetting[Document any](r *request, kind record.Setting, document Document, namespace string) error {
	encoded, err := s3xml.Encode(document, namespace)
	if err != nil {
		return err
	}
	// Escaping may have made it longer than it was sent.
	if len(encoded) > catalog.MaxSettingSize {
		return tooLong(catalog.MaxSettingSize)
	}
	return r.configure(http.StatusOK, func(b *catalog.Bucket) { b.Settings[kind] = encoded })
}

// deleteSetting returns the handler that removes one of a bucket's documents.
func deleteSetting(kind record.Setting) func(*request) error {
	return func(r *request) error {
		return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Settings[kind] = nil })
	}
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
