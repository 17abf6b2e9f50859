package s3api

import (
	"cmp"
	"encoding/xml"
	"net/http"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/uri"
)

const completeMultipartUpload = "CompleteMultipartUpload"

func (r *request) createMultipartUpload() (err error) {
	r.actor.Stage = access.Initiation
	var w objects.Write
	if err := r.describeObject(&w); err != nil {
		return err
	}
	w.If = objects.Condition{} // conditions belong to the completion
	if w.Template.Checksum.Algorithm, err = r.algorithm(headerAlgorithm); err != nil {
		return err
	}
	if w.Template.Checksum.Type, err = r.checksumType(); err != nil {
		return err
	}
	o, err := r.objects.CreateUpload(r.call, &w)
	if err != nil {
		return err
	}
	r.event.Upload = objects.FormatUploadID(o.Version.Upload)
	r.setAbortDate(o.Bucket, o.Version.Written)
	r.setEncryption(o.Version.Encryption.Cipher)
	r.setOptional(headerAlgorithm, o.Version.Checksum.Algorithm.String())
	r.setOptional(headerChecksumType, o.Version.Checksum.Type.String())
	r.beginAboutKey("InitiateMultipartUploadResult")
	r.xml.Text("UploadId", r.event.Upload)
	return r.replyXML("InitiateMultipartUploadResult")
}

func (r *request) beginAboutKey(root string) {
	r.xml.Begin(root, s3xml.Amazon)
	r.xml.Text("Bucket", r.call.Bucket)
	r.xml.Text("Key", r.call.Key)
}

// upload returns the upload that the request goes on with.
func (r *request) upload() record.ID {
	r.event.Upload = r.query("uploadId")
	return objects.ParseUploadID(r.event.Upload)
}

func (r *request) partNumber() (int, error) {
	text := r.query("partNumber")
	number, err := strconv.Atoi(text)
	if err != nil || number < 1 || number > objects.MaxParts {
		return 0, invalidArgument("partNumber", text, "A part's number is a whole number from 1 to 10000.")
	}
	return number, nil
}

func (r *request) partName() (name objects.PartName, err error) {
	name.Upload, r.actor.Stage = r.upload(), access.Part
	if name.Number, err = r.partNumber(); err != nil {
		return name, err
	}
	name.Customer, err = r.customerKey()
	return name, err
}

func (r *request) uploadPart() error {
	name, err := r.partName()
	if err != nil {
		return err
	}
	body, err := r.objectBody()
	if err != nil {
		return err
	}
	part, err := r.objects.PutPart(r.ctx, r.call, name, body)
	if err != nil {
		return err
	}
	r.event.Size = part.Content.Size()
	r.setEncryption(part.Upload.Template.Encryption.Cipher)
	r.setETag(part.ETag)
	r.setChecksumValue(part.Checksum)
	return r.reply(http.StatusOK)
}

func (r *request) abortMultipartUpload() error {
	if err := r.objects.AbortUpload(r.call, r.upload()); err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}

type completedPart struct {
	Number int    `xml:"PartNumber"`
	ETag   string `xml:"ETag"`
	Others []struct {
		XMLName xml.Name
		Text    string `xml:",chardata"`
	} `xml:",any"`
}

func (p *completedPart) chosen() (part objects.ChosenPart, err error) {
	part = objects.ChosenPart{Number: p.Number, ETag: p.ETag}
	for _, element := range p.Others {
		name, isChecksum := strings.CutPrefix(element.XMLName.Local, "Checksum")
		algorithm, known := checksum.Parse(name)
		if !isChecksum || !known || element.Text == "" {
			continue
		}
		part.Checksum.Algorithm = algorithm
		if part.Checksum.Value, err = decodeChecksum(algorithm, element.Text); err != nil {
			return part, s3err.InvalidPart.Newf("The checksum of part %d is malformed.", p.Number)
		}
	}
	return part, nil
}

func (r *request) chosenParts() ([]objects.ChosenPart, error) {
	body, err := r.document(maxListBytes)
	if err != nil {
		return nil, err
	}
	var list struct {
		Parts []completedPart `xml:"Part"`
	}
	if err := s3xml.Decode(body, &list); err != nil {
		return nil, err
	}
	if len(list.Parts) == 0 || len(list.Parts) > objects.MaxParts {
		return nil, s3err.MalformedXML.Newf("A completion lists 1 to %d parts.", objects.MaxParts)
	}
	parts := make([]objects.ChosenPart, len(list.Parts))
	for i := 0; i < len(parts) && err == nil; i++ {
		parts[i], err = list.Parts[i].chosen()
	}
	return parts, err
}

// expectWhole reads what a completion's headers say of the whole object.
func (r *request) expectWhole(how *objects.Completion) error {
	algorithm, text, err := r.checksumHeader()
	if err == nil && algorithm != checksum.None {
		// A composite checksum may come with the number of its parts.
		text, _, _ = strings.Cut(text, "-")
		how.Checksum.Algorithm = algorithm
		how.Checksum.Value, err = decodeChecksum(algorithm, text)
	}
	if err != nil {
		return err
	}
	if how.Checksum.Type, err = r.checksumType(); err != nil {
		return err
	}
	how.Size, err = parseSize("x-amz-mp-object-size", r.header("X-Amz-Mp-Object-Size"))
	return err
}

func (r *request) completeMultipartUpload() (err error) {
	r.actor.Stage = access.Completion
	how := objects.Completion{Upload: r.upload()}
	if how.If, err = r.writeCondition(); err != nil {
		return err
	}
	if how.Customer, err = r.customerKey(); err != nil {
		return err
	}
	if err := r.expectWhole(&how); err != nil {
		return err
	}
	if how.Parts, err = r.chosenParts(); err != nil {
		return err
	}
	o, err := r.objects.CompleteUpload(r.ctx, r.call, &how)
	if err != nil {
		return err
	}
	r.setStored(o)
	r.beginAboutKey("CompleteMultipartUploadResult")
	r.xml.Text("Location", r.location())
	r.writeETag(o.Version.ETag)
	r.writeChecksum(o.Version.Checksum)
	return r.replyXML("CompleteMultipartUploadResult")
}

// location returns the URL of the call's object, in the style in which the request came.
func (r *request) location() string {
	scheme, bucket := "http://", "/"+r.call.Bucket
	if r.actor.Secure {
		scheme = "https://"
	}
	if r.target.Virtual {
		bucket = ""
	}
	return string(uri.AppendPath([]byte(scheme+r.in.Host), bucket+"/"+r.call.Key))
}

func (r *request) listParts() error {
	after, err := r.count("part-number-marker", 0)
	if err != nil {
		return err
	}
	limit, err := r.count("max-parts", objects.MaxPage)
	if err != nil {
		return err
	}
	page, err := r.objects.ListParts(r.call, r.upload(), after, limit)
	if err != nil {
		return err
	}
	r.setAbortDate(page.Bucket, page.Upload.Template.Written)
	w, last := &r.xml, 0
	r.beginAboutKey("ListPartsResult")
	r.writeUpload(page.Upload, page.Bucket.Tenant)
	for _, part := range page.Parts {
		w.Open("Part")
		w.Int("PartNumber", int64(part.Number))
		w.Time("LastModified", part.Written.Time())
		r.writeETag(part.ETag)
		w.Int("Size", part.Content.Size())
		r.writeChecksumValue(part.Checksum)
		w.Close("Part")
		last = part.Number
	}
	r.writePartPage(after, last, limit, page.Truncated)
	return r.replyXML("ListPartsResult")
}

func (r *request) writePartPage(after, last, limit int, truncated bool) {
	r.xml.Int("PartNumberMarker", int64(after))
	r.xml.Int("NextPartNumberMarker", int64(last))
	r.xml.Int("MaxParts", int64(limit))
	r.xml.Bool("IsTruncated", truncated)
}

func (r *request) writeUpload(u *record.Upload, owner record.TenantID) {
	r.xml.Text("UploadId", objects.FormatUploadID(u.ID))
	if _, name, isUser := strings.Cut(u.Initiator.Principal, "/"); isUser {
		r.xml.Open("Initiator")
		r.xml.Text("ID", u.Initiator.Principal)
		r.xml.Text("DisplayName", name)
		r.xml.Close("Initiator")
	} else {
		r.writeAccount("Initiator", cmp.Or(u.Initiator.Tenant, owner))
	}
	r.writeAccount("Owner", owner)
	r.xml.Text("StorageClass", u.Template.Class.String())
	r.writeChecksumKind(&u.Template.Checksum)
}

func (r *request) listMultipartUploads() error {
	l, err := r.parseListing("max-uploads", "key-marker")
	if err != nil {
		return err
	}
	marker := r.query("upload-id-marker")
	l.AfterUpload = objects.ParseUploadID(marker)
	page, err := r.objects.ListUploads(r.call, l.Listing)
	if err != nil {
		return err
	}
	w, next := &r.xml, ""
	if len(page.Items) > 0 && !page.EndsInPrefix {
		next = objects.FormatUploadID(page.Items[len(page.Items)-1].ID)
	}
	w.Begin("ListMultipartUploadsResult", s3xml.Amazon)
	w.Text("Bucket", r.call.Bucket)
	w.Key("KeyMarker", l.After, l.encoded)
	w.Text("UploadIdMarker", marker)
	w.Key("NextKeyMarker", page.Last, l.encoded)
	w.Text("NextUploadIdMarker", next)
	r.writeFrame(&l, "MaxUploads", page.Truncated, page.Prefixes)
	for i := range page.Items {
		item := &page.Items[i]
		w.Open("Upload")
		w.Key("Key", item.Key, l.encoded)
		r.writeUpload(&item.Upload, page.Bucket.Tenant)
		w.Time("Initiated", item.Template.Written.Time())
		w.Close("Upload")
		r.spillXML()
	}
	return r.replyXML("ListMultipartUploadsResult")
}
