package s3api

import (
	"net/http"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/condition"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/uri"
)

const headerCopySource = "X-Amz-Copy-Source"

// sourceCall reads x-amz-copy-source.
func (r *request) sourceCall() (objects.Call, error) {
	call := objects.Call{Actor: &r.actor, Action: policy.GetObject, Consistency: r.call.Consistency}
	source, err := uri.ParseSource(r.header(headerCopySource))
	if err != nil {
		return call, err
	}
	if call.Bucket, call.Key, _ = strings.Cut(source.Path, "/"); call.Bucket == "" || call.Key == "" {
		return call, invalidArgument("x-amz-copy-source", r.header(headerCopySource), "The source must be given as BUCKET/KEY.")
	}
	r.event.From = source.Path
	r.actor.Expected[1] = access.Expectation{Bucket: call.Bucket, Owner: r.header("X-Amz-Source-Expected-Bucket-Owner")}
	if source.HasVersion {
		call.Version, err = parseVersionID(source.Version)
	}
	return call, err
}

// withSource runs use on the source of a copy, once its conditions hold.
func (r *request) withSource(use func(objects.Call, *objects.Opened) error) error {
	call, err := r.sourceCall()
	if err != nil {
		return err
	}
	// A copy replaces its destination, so it refuses the unreadable dates that a read ignores.
	if _, err := r.changeCondition(headerCopySource + "-"); err != nil {
		return err
	}
	key, err := r.sourceKey()
	if err != nil {
		return err
	}
	source, err := r.objects.Open(call, key)
	if err != nil {
		if call.Version != record.Current && source.Version != nil && source.Version.DeleteMarker {
			return s3err.InvalidRequest.New("The source of a copy can't be a delete marker.")
		}
		return err
	}
	defer source.Close()
	conditions := condition.Set{
		Match: r.header(headerCopySource + "-If-Match"), NoneMatch: r.header(headerCopySource + "-If-None-Match"),
		ModifiedSince:   r.header(headerCopySource + "-If-Modified-Since"),
		UnmodifiedSince: r.header(headerCopySource + "-If-Unmodified-Since"),
	}
	if conditions.Evaluate(source.Version.ETag.String(), source.Version.Written.Time()) != condition.Proceed {
		return errPrecondition()
	}
	if source.Bucket.Versioned() {
		r.set(headerCopySource+"-Version-Id", source.Version.ID().String())
	}
	return use(call, source)
}

// replaces reads a directive.
func (r *request) replaces(header string) (bool, error) {
	value := r.header(header)
	if value != "" && value != "COPY" && value != "REPLACE" {
		return false, invalidArgument(strings.ToLower(header), value, "A directive is COPY or REPLACE.")
	}
	return value == "REPLACE", nil
}

func (r *request) copyObject() error {
	var w objects.Write
	if err := r.describeObject(&w); err != nil {
		return err
	}
	algorithm, err := r.algorithm(headerAlgorithm)
	if err != nil {
		return err
	}
	return r.withSource(func(from objects.Call, source *objects.Opened) error {
		if err := r.inherit(&w, algorithm, from, source.Object); err != nil {
			return err
		}
		o, err := r.objects.Copy(r.ctx, r.call, &w, source, algorithm)
		if err != nil {
			return err
		}
		r.setStored(o)
		r.xml.Begin("CopyObjectResult", s3xml.Amazon)
		r.xml.Time("LastModified", o.Version.Written.Time())
		r.writeETag(o.Version.ETag)
		r.writeChecksum(o.Version.Checksum)
		return r.replyXML("CopyObjectResult")
	})
}

// inherit gives a copy what the directives leave it of its source's description.
func (r *request) inherit(w *objects.Write, algorithm checksum.Algorithm, from objects.Call, source objects.Object) error {
	newMetadata, err := r.replaces("X-Amz-Metadata-Directive")
	if err != nil {
		return err
	}
	newTags, err := r.replaces("X-Amz-Tagging-Directive")
	if err != nil {
		return err
	}
	t, old := &w.Template, source.Version
	changes := newMetadata || newTags || algorithm != checksum.None || w.Encryption != (objects.Encryption{}) ||
		old.Encryption.Cipher == record.CustomerKey || r.header("X-Amz-Storage-Class") != "" || t.Headers.WebsiteRedirect != ""
	if from.Bucket == r.call.Bucket && from.Key == r.call.Key && from.Version == record.Current && !changes {
		return s3err.InvalidRequest.New("A copy of an object onto itself must change its metadata, tags, class, checksum or encryption.")
	}
	if !newMetadata {
		redirect := t.Headers.WebsiteRedirect
		t.Headers, t.Metadata = old.Headers, old.Metadata
		t.Headers.WebsiteRedirect = redirect
	}
	if newTags {
		return nil
	}
	if t.Tags, r.actor.Tags = old.Tags, old.Tags; len(old.Tags) > 0 {
		return r.authorizeAlso(policy.GetObjectTagging, from.Version, source)
	}
	return nil
}

func (r *request) uploadPartCopy() error {
	name, err := r.partName()
	if err != nil {
		return err
	}
	return r.withSource(func(_ objects.Call, source *objects.Opened) (err error) {
		span := condition.Span{Length: source.Version.Size}
		if r.event.Range = r.header(headerCopySource + "-Range"); r.event.Range != "" {
			if span, err = condition.CopyRange(r.event.Range); err != nil {
				return err
			}
		}
		if span.Offset+span.Length > source.Version.Size {
			refusal := s3err.InvalidRange.Newf("The range lies outside the source, which has %d bytes.", source.Version.Size)
			refusal.Status = http.StatusBadRequest // 416 is about the Range header alone
			return refusal
		}
		part, err := r.objects.CopyPart(r.ctx, r.call, name, source, span.Offset, span.Length)
		if err != nil {
			return err
		}
		r.event.Size = span.Length
		r.setEncryption(part.Upload.Template.Encryption.Cipher)
		r.xml.Begin("CopyPartResult", s3xml.Amazon)
		r.xml.Time("LastModified", part.Written.Time())
		r.writeETag(part.ETag)
		r.writeChecksumValue(part.Checksum)
		return r.replyXML("CopyPartResult")
	})
}

func (r *request) renameObject() error {
	const header = "X-Amz-Rename-Source"
	source, err := uri.ParseSource(r.header(header))
	if err != nil {
		return err
	}
	key := source.Path
	if strings.HasPrefix(r.header(header), "/") {
		key = strings.TrimPrefix(key, r.call.Bucket+"/")
	}
	if key == "" || source.HasVersion || r.call.Version != record.Current {
		return invalidArgument("x-amz-rename-source", r.header(header), "The source must be given as KEY or /BUCKET/KEY, and neither key takes a version.")
	}
	r.event.From = r.call.Bucket + "/" + key
	onSource, err := r.changeCondition(header + "-")
	if err != nil {
		return err
	}
	onTarget, err := r.writeCondition()
	if err != nil {
		return err
	}
	r.actor.DeleteMatches = map[string]string{key: onSource.Match}
	o, err := r.objects.Rename(r.call, key, onSource, onTarget)
	if err != nil {
		return err
	}
	r.event.Version = &o.Version.Summary
	return r.reply(http.StatusOK)
}
