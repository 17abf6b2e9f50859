package record

import (
	"time"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/content"
)

// A version is its summary, then the fields that aren't zero, each after its
// tag, and last its content, which runs to the end.
const (
	fieldContent byte = iota
	fieldChecksum
	fieldEncryption
	fieldHeaders
	fieldMetadata
	fieldTags
	fieldACL
	fieldLock
	fieldParts
	fieldAttributes
	fieldLinks
	fieldLastAccess
	fieldReplication
	fieldPlacement
	fieldRemote
)

const (
	flagNull byte = 1 << iota
	flagDeleteMarker
	flagUnpublished
	flagRemoteOnly
)

// Append appends the version's record to b.
func (v *Version) Append(b []byte) []byte {
	b = v.appendStorage(v.appendDescription(v.appendSummary(b)))
	return v.Content.Append(append(b, fieldContent))
}

func (v *Version) appendSummary(b []byte) []byte {
	s := &v.Summary
	var flags byte
	for i, set := range [...]bool{s.Null, s.DeleteMarker, s.Unpublished, v.Remote.Only} {
		if set {
			flags |= 1 << i
		}
	}
	b = wire.AppendUint(append(b, format, flags), uint64(s.Inode))
	b = wire.AppendUint(wire.AppendUint(b, uint64(s.Written)), uint64(s.Size))
	b = wire.AppendBytes(appendETag(b, s.ETag), s.Class)
	return append(b, byte(s.Checksum.Algorithm), byte(s.Checksum.Type))
}

// appendDescription appends what clients set.
func (v *Version) appendDescription(b []byte) []byte {
	if v.Headers != (Headers{}) {
		b = append(b, fieldHeaders)
		for _, h := range v.Headers.fields() {
			b = wire.AppendBytes(b, *h)
		}
	}
	if len(v.Metadata) > 0 {
		b = appendPairs(append(b, fieldMetadata), v.Metadata)
	}
	if len(v.Tags) > 0 {
		b = appendPairs(append(b, fieldTags), v.Tags)
	}
	if v.ACL != nil {
		b = appendACL(append(b, fieldACL), v.ACL)
	}
	if v.Retention.Mode != Unlocked || v.LegalHold != HoldUnset {
		b = append(b, fieldLock, byte(v.LegalHold), byte(v.Retention.Mode))
		if v.Retention.Mode != Unlocked {
			b = wire.AppendInt(b, v.Retention.Until.UnixMilli())
		}
	}
	if !v.Attributes.isZero() {
		b = appendAttributes(append(b, fieldAttributes), &v.Attributes)
	}
	return b
}

// appendStorage appends what the appliance keeps.
func (v *Version) appendStorage(b []byte) []byte {
	if len(v.Checksum.Value) > 0 {
		b = wire.AppendUint(wire.AppendBytes(append(b, fieldChecksum), v.Checksum.Value), uint64(v.Checksum.Parts))
	}
	if v.Encryption.Cipher != Plain {
		b = wire.AppendBytes(append(b, fieldEncryption, byte(v.Encryption.Cipher)), v.Encryption.Verifier)
	}
	if v.Upload != 0 || len(v.Parts) > 0 {
		b = appendParts(wire.AppendUint(append(b, fieldParts), uint64(v.Upload)), v.Parts)
	}
	if v.Links > 0 {
		b = wire.AppendUint(append(b, fieldLinks), uint64(v.Links))
	}
	if v.LastAccess != 0 {
		b = wire.AppendInt(append(b, fieldLastAccess), int64(v.LastAccess))
	}
	if v.Replication != NotMirrored {
		b = append(b, fieldReplication, byte(v.Replication))
	}
	if v.Placement != "" {
		b = wire.AppendBytes(append(b, fieldPlacement), v.Placement)
	}
	if v.Remote != (Remote{}) {
		b = wire.AppendBytes(wire.AppendBytes(append(b, fieldRemote), v.Remote.Pool), v.Remote.Key)
		b = wire.AppendBool(append(b, v.Remote.Secret[:]...), v.Remote.Only)
	}
	return b
}

// appendParts stores each number and size as its difference from the last one.
func appendParts(b []byte, parts []PartInfo) []byte {
	b = wire.AppendUint(b, uint64(len(parts)))
	var last PartInfo
	for _, p := range parts {
		b = wire.AppendInt(wire.AppendInt(b, int64(p.Number-last.Number)), p.Size-last.Size)
		b, last = wire.AppendBytes(b, p.Checksum), p
	}
	return b
}

func readParts(r *wire.Reader) (parts []PartInfo) {
	var last PartInfo
	for range r.Count() {
		last = PartInfo{last.Number + int(r.Int()), last.Size + r.Int(), optionalBytes(r)}
		parts = append(parts, last)
	}
	return parts
}

func optionalBytes(r *wire.Reader) []byte {
	if b := r.Bytes(); len(b) > 0 {
		return b
	}
	return nil
}

// DecodeSummary reads the start of a version's record. The result doesn't alias raw.
func DecodeSummary(raw []byte) (Summary, error) {
	r := open(raw)
	s := readSummary(&r)
	if r.Err() == nil && raw[1]&flagRemoteOnly != 0 {
		s.Class = Glacier
	}
	return s, r.Err()
}

func readSummary(r *wire.Reader) Summary {
	flags := r.Byte()
	return Summary{
		Null: flags&flagNull != 0, DeleteMarker: flags&flagDeleteMarker != 0, Unpublished: flags&flagUnpublished != 0,
		Inode: ID(r.Uint()), Written: Time(r.Uint()), Size: int64(r.Uint()), ETag: readETag(r), Class: Class(r.Text()),
		Checksum: checksum.Sum{Algorithm: choice(r, checksum.Count-1), Type: choice(r, checksum.Composite)},
	}
}

// DecodeVersion reads what Append wrote. The result aliases raw.
func DecodeVersion(raw []byte) (*Version, error) {
	r := open(raw)
	v := &Version{Summary: readSummary(&r)}
	for tag := r.Byte(); tag != fieldContent; tag = r.Byte() {
		v.readField(&r, tag)
	}
	err := r.Err()
	if err == nil {
		v.Content, err = content.Decode(r.Rest())
	}
	return v, err
}

func (v *Version) readField(r *wire.Reader, tag byte) {
	switch tag {
	case fieldChecksum:
		v.Checksum.Value, v.Checksum.Parts = r.Bytes(), int(r.Uint())
	case fieldEncryption:
		v.Encryption = Encryption{choice(r, CustomerKey), optionalBytes(r)}
	case fieldHeaders:
		for _, h := range v.Headers.fields() {
			*h = r.Text()
		}
	case fieldMetadata:
		v.Metadata = readPairs(r)
	case fieldTags:
		v.Tags = readPairs(r)
	case fieldACL:
		v.ACL = readACL(r)
	case fieldLock:
		if v.LegalHold, v.Retention.Mode = choice(r, HoldOn), choice(r, Compliance); v.Retention.Mode != Unlocked {
			v.Retention.Until = time.UnixMilli(r.Int()).UTC()
		}
	case fieldParts:
		v.Upload, v.Parts = ID(r.Uint()), readParts(r)
	case fieldAttributes:
		v.Attributes = readAttributes(r)
	case fieldLinks:
		v.Links = uint32(r.Uint())
	case fieldLastAccess:
		v.LastAccess = Time(r.Int())
	case fieldReplication:
		v.Replication = choice(r, Replica)
	case fieldPlacement:
		v.Placement = r.Text()
	case fieldRemote:
		v.Remote = Remote{Pool: r.Text(), Key: r.Text()}
		copy(v.Remote.Secret[:], r.Fixed(len(v.Remote.Secret)))
		v.Remote.Only = r.Bool()
	default:
		r.Fail()
	}
}

// SizeHint returns a capacity that is usually enough for Append.
func (v *Version) SizeHint() int {
	return 128 + len(v.Headers.ContentType) + v.Metadata.Size() + v.Content.EncodedSize()
}

// IsUnpublished reads only that flag from a version's record.
func IsUnpublished(raw []byte) bool { return len(raw) > 1 && raw[1]&flagUnpublished != 0 }
