package s3api

import (
	"cmp"
	"net/http"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
)

const headerVersionID = "X-Amz-Version-Id"

// largePutBytes is the most that Amazon takes in one PUT. More is stored all the same, with a warning.
const largePutBytes = 5 << 30

func (r *request) putObject() error {
	if r.target.Query.Has("partNumber") {
		return s3err.InvalidRequest.New("A part needs the uploadId of its upload.")
	}
	var w objects.Write
	if err := r.describeObject(&w); err != nil {
		return err
	}
	body, err := r.objectBody()
	if err != nil {
		return err
	}
	if locked := w.Template.Retention.Mode != record.Unlocked || w.Template.LegalHold != record.HoldUnset; locked && body.MD5 == nil && body.Expected == nil {
		return s3err.InvalidRequest.New("An upload with Object Lock needs a Content-MD5 or a checksum.")
	}
	o, err := r.putOrAppend(&w, body)
	if err != nil {
		return err
	}
	if r.body.received > largePutBytes {
		r.handler.config.Log.Warn("an object of over 5 GiB came in a single PUT; a multipart upload can be resumed",
			"bucket", r.call.Bucket, "key", r.call.Key, "bytes", r.body.received)
	}
	r.setStored(o)
	r.setETag(o.Version.ETag)
	r.setChecksum(o.Version.Checksum)
	return r.reply(http.StatusOK)
}

func (r *request) putOrAppend(w *objects.Write, body objects.Body) (objects.Object, error) {
	offset, err := parseSize("x-amz-write-offset-bytes", r.header("X-Amz-Write-Offset-Bytes"))
	if err != nil {
		return objects.Object{}, err
	}
	if offset == nil {
		return r.objects.Put(r.ctx, r.call, w, body)
	}
	o, err := r.objects.Append(r.ctx, r.call, w, *offset, body)
	if err == nil {
		r.setInt("X-Amz-Object-Size", o.Version.Size)
	}
	return o, err
}

// objectBody returns the bytes of an object or a part, of which none has been read.
func (r *request) objectBody() (objects.Body, error) {
	if r.in.ContentLength == 0 && r.in.Header["Content-Length"] == nil {
		return objects.Body{}, s3err.MissingContentLength.New("An upload needs a Content-Length.")
	}
	body, err := r.declaredBody()
	if err == nil {
		r.offerDirect(&body)
	}
	return body, err
}

// describeObject reads what a write says of its new object.
func (r *request) describeObject(w *objects.Write) (err error) {
	if r.call.Version != record.Current {
		return invalidArgument("versionId", r.query("versionId"), "A write can't name a version.")
	}
	t := &w.Template
	if t.Headers, err = r.requestedHeaders(); err != nil {
		return err
	}
	if t.Metadata, err = r.requestedMetadata(); err != nil {
		return err
	}
	if t.Tags, err = r.requestedTags(); err != nil {
		return err
	}
	if t.Class, err = r.requestedClass(); err != nil {
		return err
	}
	if t.Retention, t.LegalHold, err = r.requestedLock(); err != nil {
		return err
	}
	if err = r.requestedACL(); err != nil {
		return err
	}
	t.ACL = r.actor.ACL.Stored()
	r.actor.Tags, r.actor.Retention, r.actor.LegalHold = t.Tags, t.Retention, t.LegalHold
	r.event.Retention, r.event.LegalHold = t.Retention, t.LegalHold
	if w.If, err = r.writeCondition(); err != nil {
		return err
	}
	if w.Encryption, err = r.requestedEncryption(); err != nil {
		// A policy that demands one kind of encryption refuses every other, also those that don't exist here.
		_, refusal := r.objects.Bucket(r.call)
		return cmp.Or(refusal, err)
	}
	return nil
}

// requestedClass takes the classes of Amazon's that are read without a restore, and those that
// the admin has given a placement. Any other than these is only a label.
func (r *request) requestedClass() (record.Class, error) {
	switch name := r.header("X-Amz-Storage-Class"); name {
	case "", "STANDARD":
		return record.Standard, nil
	case "REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR":
		return record.Class(name), nil
	default:
		if r.mapped(record.Class(name)) {
			return record.Class(name), nil
		}
		return "", s3err.InvalidStorageClass.New("The storage class is unknown, or the admin has not given it a placement.").With("StorageClassRequested", name)
	}
}

// setStored answers, and audits, what every write of an object has in common.
func (r *request) setStored(o objects.Object) {
	r.event.Version = &o.Version.Summary
	if !o.Version.Null {
		r.set(headerVersionID, o.Version.ID().String())
	}
	r.setEncryption(o.Version.Encryption.Cipher)
	r.setExpiration(o)
}

// setVersion says which version the request concerned. It also serves after an error, and without a version.
func (r *request) setVersion(o objects.Object) {
	if o.Version == nil {
		return
	}
	r.event.Version = &o.Version.Summary
	if o.Version.DeleteMarker {
		r.set("X-Amz-Delete-Marker", "true")
	}
	if o.Bucket.Versioned() || r.call.Version != record.Current {
		r.set(headerVersionID, o.Version.ID().String())
	}
}

func appendETag(b []byte, etag record.ETag) []byte {
	return append(etag.AppendText(append(b, '"')), '"')
}

func (r *request) setETag(etag record.ETag) {
	r.set("ETag", string(appendETag(make([]byte, 0, 48), etag)))
}

func (r *request) writeETag(etag record.ETag) {
	r.xml.Raw("<ETag>")
	r.xml.Bytes = appendETag(r.xml.Bytes, etag)
	r.xml.Raw("</ETag>")
}
