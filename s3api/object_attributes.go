package s3api

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/uri"
)

func (r *request) getObjectAttributes() error {
	wanted := r.list("X-Amz-Object-Attributes")
	if len(wanted) == 0 {
		return s3err.InvalidRequest.New("x-amz-object-attributes must name at least one attribute.")
	}
	key, err := r.readingKey()
	if err != nil {
		return err
	}
	o, err := r.objects.Stat(r.call)
	if o.Version != nil {
		if err := r.authorizeAlso(policy.GetObject, r.call.Version, o); err != nil {
			return err
		}
	}
	if r.setVersion(o); err != nil {
		return err
	}
	if err := o.CheckKey(key); err != nil {
		return err
	}
	r.xml.Begin("GetObjectAttributesResponse", s3xml.Amazon)
	slices.Sort(wanted)
	for _, name := range slices.Compact(wanted) {
		if err := r.writeAttribute(name, o.Version); err != nil {
			return err
		}
	}
	r.setLastModified(o.Version)
	return r.replyXML("GetObjectAttributesResponse")
}

func (r *request) writeAttribute(name string, v *record.Version) error {
	switch name {
	case "ETag":
		r.xml.Text(name, v.ETag.String()) // the one place where Amazon leaves out the quotes
	case "ObjectSize":
		r.xml.Int(name, v.Size)
	case "StorageClass":
		r.xml.Text(name, v.ReportedClass().String())
	case "Checksum":
		if v.Checksum.Algorithm != checksum.None {
			r.xml.Open(name)
			r.writeChecksum(v.Checksum)
			r.xml.Close(name)
		}
	case "ObjectParts":
		return r.writeObjectParts(v)
	default:
		return invalidArgument("x-amz-object-attributes", name, "The attribute is unknown.")
	}
	return nil
}

func (r *request) writeObjectParts(v *record.Version) error {
	after, err := uri.ParseCount("x-amz-part-number-marker", r.header("X-Amz-Part-Number-Marker"), 0)
	if err != nil {
		return err
	}
	limit, err := uri.ParseCount("x-amz-max-parts", r.header("X-Amz-Max-Parts"), objects.MaxPage)
	if err != nil || len(v.Parts) == 0 {
		return err
	}
	w := &r.xml
	w.Open("ObjectParts")
	w.Int("PartsCount", int64(len(v.Parts)))
	end := min(after+min(limit, objects.MaxPage), len(v.Parts))
	for i := after; i < end; i++ {
		w.Open("Part")
		w.Int("PartNumber", int64(i+1))
		w.Int("Size", v.Parts[i].Size)
		r.writeChecksumValue(partChecksum(v, i))
		w.Close("Part")
	}
	r.writePartPage(after, end, limit, end < len(v.Parts))
	w.Close("ObjectParts")
	return nil
}
