package record

import (
	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/content"
)

// Encode returns the upload's record.
func (u *Upload) Encode() []byte {
	b := wire.AppendUint([]byte{format}, uint64(u.ID))
	b = wire.AppendBytes(wire.AppendBytes(b, u.Initiator.Tenant), u.Initiator.Principal)
	return u.Template.Append(b)
}

// DecodeUpload reads what Encode wrote. The result aliases raw.
func DecodeUpload(raw []byte) (*Upload, error) {
	r := open(raw)
	u := &Upload{ID: ID(r.Uint()), Initiator: Initiator{TenantID(r.Text()), r.Text()}}
	template, err := DecodeVersion(r.Rest())
	u.Template = *template
	return u, err
}

// Encode returns the part's record.
func (p *Part) Encode() []byte {
	b := wire.AppendUint(wire.AppendUint([]byte{format}, uint64(p.Number)), uint64(p.Written))
	b = append(appendETag(b, p.ETag), byte(p.Checksum.Algorithm))
	return p.Content.Append(wire.AppendBytes(b, p.Checksum.Value))
}

// DecodePart reads what Encode wrote. The result aliases raw.
func DecodePart(raw []byte) (*Part, error) {
	r := open(raw)
	p := &Part{Number: int(r.Uint()), Written: Time(r.Uint()), ETag: readETag(&r)}
	p.Checksum = checksum.Sum{Algorithm: choice(&r, checksum.Count-1), Value: optionalBytes(&r)}
	err := r.Err()
	if err == nil {
		p.Content, err = content.Decode(r.Rest())
	}
	return p, err
}
