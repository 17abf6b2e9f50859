package s3api

import (
	"encoding/xml"
	"errors"
	"net/http"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
)

func (r *request) getBucketPolicy() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if b.Settings[record.SettingPolicy] == nil {
		return s3err.NoSuchBucketPolicy.New("The bucket has no policy.")
	}
	return r.replyWith(http.StatusOK, "application/json", b.Settings[record.SettingPolicy])
}

func (r *request) putBucketPolicy() error {
	text, err := r.document(policy.MaxBucketBytes)
	if err != nil {
		if s3err.From(err).Code == s3err.MaxMessageLengthExceeded {
			return s3err.XMaxBucketPolicyLengthExceeded.Newf("A bucket policy has at most %d bytes.", policy.MaxBucketBytes)
		}
		return err
	}
	r.event.Configuration = text
	err = r.tryConfigure(http.StatusNoContent, access.SetPolicy(r.call.Bucket, text))
	if wrong, ok := errors.AsType[*policy.Error](err); ok && wrong.Problem == policy.NotJSON {
		return s3err.XBucketPolicyParseException.New(wrong.Message)
	} else if ok {
		return s3err.MalformedPolicy.New(wrong.Message)
	}
	return err
}

func (r *request) deleteBucketPolicy() error {
	return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Settings[record.SettingPolicy] = nil })
}

func (r *request) getBucketPolicyStatus() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	var status struct {
		XMLName  xml.Name `xml:"PolicyStatus"`
		IsPublic bool
	}
	if status.IsPublic, err = access.IsPublic(b); err != nil {
		return err
	}
	return replyDocument(r, status)
}
