package s3api

import (
	"net/http"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// The handlers of this file read the settings that no bucket can have. They answer as Amazon does for a
// bucket without them, because tools such as Terraform read every setting.

// absent answers 404 with an error code of the setting's own.
func absent(code s3err.Code) func(*request) error {
	return func(r *request) error {
		if _, err := r.objects.Bucket(r.call); err != nil {
			return err
		}
		return &s3err.Error{Status: http.StatusNotFound, Code: code, Message: "The bucket has no " + r.op.subresource + " configuration."}
	}
}

// unset answers with a fixed document.
func unset(root, markup string) func(*request) error {
	return func(r *request) error {
		if _, err := r.objects.Bucket(r.call); err != nil {
			return err
		}
		r.xml.Begin(root, s3xml.Amazon)
		r.xml.Raw(markup)
		return r.replyXML(root)
	}
}

// noneOf serves a setting of which a bucket could have several, listed or asked for by id.
func noneOf(listRoot string) func(*request) error {
	one, all := absent("NoSuchConfiguration"), unset(listRoot, "<IsTruncated>false</IsTruncated>")
	return func(r *request) error {
		if r.target.Query.Has("id") {
			return one(r)
		}
		return all(r)
	}
}

func (r *request) deleteAbsent() error {
	if _, err := r.objects.Bucket(r.call); err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}
