package s3api

import (
	"encoding/xml"
	"net/http"
	"slices"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
)

var ownershipNames = [...]string{
	record.ObjectWriter:         "ObjectWriter",
	record.BucketOwnerPreferred: "BucketOwnerPreferred",
	record.BucketOwnerEnforced:  "BucketOwnerEnforced",
}

const ownershipChoices = "ObjectWriter, BucketOwnerPreferred or BucketOwnerEnforced."

type ownershipDocument struct {
	XMLName xml.Name `xml:"OwnershipControls"`
	Rules   []string `xml:"Rule>ObjectOwnership"`
}

// requestedOwnership reads a new bucket's ownership control. It comes after requestedACL.
func (r *request) requestedOwnership() (record.Ownership, error) {
	name := r.header("X-Amz-Object-Ownership")
	i := slices.Index(ownershipNames[:], name)
	if i < 0 {
		return 0, invalidArgument("x-amz-object-ownership", name, "The ownership must be "+ownershipChoices)
	}
	return record.Ownership(i), access.CheckOwnership(record.Ownership(i), r.actor.ACL.Grants, r.actor.Origin().Tenant)
}

func (r *request) getBucketOwnershipControls() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if b.Ownership == record.OwnershipUnset {
		return s3err.OwnershipControlsNotFound.New("The bucket has no ownership controls.")
	}
	return replyDocument(r, ownershipDocument{Rules: []string{ownershipNames[b.Ownership]}})
}

func (r *request) putBucketOwnershipControls() error {
	var document ownershipDocument
	if err := decodeDocument(r, &document); err != nil {
		return err
	}
	if len(document.Rules) != 1 || !slices.Contains(ownershipNames[record.ObjectWriter:], document.Rules[0]) {
		return s3err.MalformedXML.New("There must be one rule, whose ObjectOwnership is " + ownershipChoices)
	}
	return r.tryConfigure(http.StatusOK, func(b *catalog.Bucket) error {
		b.Ownership = record.Ownership(slices.Index(ownershipNames[:], document.Rules[0]))
		return access.CheckOwnership(b.Ownership, b.ACL, b.Tenant)
	})
}

func (r *request) deleteBucketOwnershipControls() error {
	return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Ownership = record.OwnershipUnset })
}
