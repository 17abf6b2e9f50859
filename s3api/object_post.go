package s3api

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"

	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/postform"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// formByteCost is the memory that a byte before the file may take, if it is part of a very short header.
const formByteCost = 24

// postObject stores the file of a browser's form. The fields take the place of the headers.
func (r *request) postObject() error {
	r.body = payload{source: r.in.Body, size: r.in.ContentLength, answer: &r.response}
	fields := &meteredReader{source: &r.body, account: r.account(), byteCost: formByteCost}
	form, err := postform.Parse(fields, r.header("Content-Type"))
	if fields.byteCost = 0; err != nil { // the file is a stream
		return err
	}
	r.target.Key, r.call.Key = form.Field("key"), form.Field("key")
	if err := r.handler.authenticator.AuthenticateForm(r.signed(), form.Field, &r.actor, &r.auth); err != nil {
		return err
	}
	if form.Field("policy") != "" {
		if err := form.Enforce(r.call.Bucket, r.actor.Now); err != nil {
			return err
		}
	}
	r.adoptFields(form)
	if err := r.refuseUnimplemented(); err != nil {
		return err
	}
	w := objects.Write{Form: true}
	if err := r.describeObject(&w); err != nil {
		return err
	}
	if err := r.adoptTagging(form.Field("tagging"), &w); err != nil {
		return err
	}
	body := objects.Body{Reader: form, Size: -1}
	if body.MD5, err = r.declaredMD5(); err != nil {
		return err
	}
	if err := r.declareChecksum(&body); err != nil {
		return err
	}
	o, err := r.objects.Put(r.ctx, r.call, &w, body)
	if err != nil {
		return err
	}
	return r.replyToForm(form, o)
}

// adoptFields replaces the headers, which the form's policy doesn't cover. Only the two that describe the
// browser stay, for which no field can stand in, and the conditions, which can only make the upload fail.
func (r *request) adoptFields(form *postform.Form) {
	r.headers = http.Header{}
	for name, value := range form.Fields {
		if name == "acl" {
			name = "x-amz-acl"
		}
		r.headers.Set(name, value)
	}
	r.headers["Referer"], r.headers["User-Agent"] = r.in.Header["Referer"], r.in.Header["User-Agent"]
	for _, name := range [...]string{"If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"} {
		if r.header(name) == "" {
			r.headers[name] = r.in.Header[name]
		}
	}
}

func (r *request) adoptTagging(document string, w *objects.Write) (err error) {
	if document == "" {
		return nil
	}
	var t tagging
	if err := s3xml.Decode([]byte(document), &t); err != nil {
		return err
	}
	w.Template.Tags, err = t.pairs()
	r.actor.Tags = w.Template.Tags
	return err
}

func (r *request) replyToForm(form *postform.Form, o objects.Object) error {
	r.setStored(o)
	r.setETag(o.Version.ETag)
	r.setChecksum(o.Version.Checksum)
	next, err := url.Parse(cmp.Or(form.Field("success_action_redirect"), form.Field("redirect")))
	if err == nil && (next.Scheme == "http" || next.Scheme == "https") {
		result := "bucket=" + url.QueryEscape(r.call.Bucket) + "&key=" + url.QueryEscape(r.call.Key) +
			"&etag=" + url.QueryEscape(string(appendETag(nil, o.Version.ETag)))
		next.RawQuery = strings.TrimPrefix(next.RawQuery+"&"+result, "&")
		r.set("Location", next.String())
		return r.reply(http.StatusSeeOther)
	}
	r.set("Location", r.location())
	switch form.Field("success_action_status") {
	case "200":
		return r.reply(http.StatusOK)
	case "201":
		r.xml.Begin("PostResponse", "")
		r.xml.Text("Location", r.location())
		r.xml.Text("Bucket", r.call.Bucket)
		r.xml.Text("Key", r.call.Key)
		r.writeETag(o.Version.ETag)
		r.xml.Close("PostResponse")
		return r.replyWith(http.StatusCreated, "application/xml", r.xml.Bytes)
	default:
		return r.reply(http.StatusNoContent)
	}
}
