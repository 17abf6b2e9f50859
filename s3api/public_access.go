package s3api

import (
	"encoding/xml"
	"net/http"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
)

type publicAccessDocument struct {
	XMLName               xml.Name `xml:"PublicAccessBlockConfiguration"`
	BlockPublicAcls       bool
	IgnorePublicAcls      bool
	BlockPublicPolicy     bool
	RestrictPublicBuckets bool
	Unknown               *struct{ XMLName xml.Name } `xml:",any"` // a misspelt block would be left off
}

func (d *publicAccessDocument) flags() map[record.PublicAccess]*bool {
	return map[record.PublicAccess]*bool{
		record.BlockPublicACLs: &d.BlockPublicAcls, record.IgnorePublicACLs: &d.IgnorePublicAcls,
		record.BlockPublicPolicy: &d.BlockPublicPolicy, record.RestrictPublicBuckets: &d.RestrictPublicBuckets,
	}
}

func (r *request) getPublicAccessBlock() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if b.PublicAccess == 0 {
		return s3err.NoSuchPublicAccessBlockConfiguration.New("The bucket has no public access block.")
	}
	var document publicAccessDocument
	for flag, field := range document.flags() {
		*field = b.PublicAccess&flag != 0
	}
	return replyDocument(r, document)
}

func (r *request) putPublicAccessBlock() error {
	var document publicAccessDocument
	if err := decodeDocument(r, &document); err != nil {
		return err
	}
	if document.Unknown != nil {
		return s3err.MalformedXML.Newf("A public access block has no element %.50q.", document.Unknown.XMLName.Local)
	}
	block := record.PublicAccessSet
	for flag, field := range document.flags() {
		if *field {
			block |= flag
		}
	}
	return r.setPublicAccess(http.StatusOK, block)
}

func (r *request) deletePublicAccessBlock() error { return r.setPublicAccess(http.StatusNoContent, 0) }

func (r *request) setPublicAccess(status int, block record.PublicAccess) error {
	return r.configure(status, func(b *catalog.Bucket) { b.PublicAccess = block })
}
