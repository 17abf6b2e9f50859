package objects

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Copy stores source's bytes as a new object, described by w. A copy onto the source's own key also keeps
// AES256 and the file's POSIX attributes. Copy moves no data unless the encryption or the placement
// changes, and reads none unless algorithm asks for a checksum that the source lacks. With checksum.None
// the source's checksum is kept.
func (s *Service) Copy(ctx context.Context, c Call, w *Write, source *Opened, algorithm checksum.Algorithm) (Object, error) {
	size := source.Version.Size
	described := *w
	described.Encryption.Master = w.Encryption.Master || source.staysEncrypted(&c)
	k, err := s.admit(&c, &described, size)
	if err != nil {
		return Object{}, err
	}
	if algorithm == checksum.None {
		algorithm = source.Version.Checksum.Algorithm
	}
	described.Template.Upload, described.Template.Parts = 0, nil
	if source.isAt(&c) {
		described.attributes = func(current *record.Version, now record.Time) record.Attributes {
			return copiedInPlace(source.Version, current, now)
		}
	}
	var u upload
	if algorithm == source.Version.Checksum.Algorithm && source.shareable(&k) {
		u = upload{etag: source.Version.ETag, sum: source.Version.Checksum}
		described.Template.Parts = source.Version.Parts
		u.Staged, err = s.protection.Share(ctx, content.Piece{Source: source.pinned, Length: size}, k.options)
	} else {
		u, err = s.copyRange(ctx, source, 0, size, &k, algorithm)
	}
	defer u.Discard()
	if err != nil {
		return Object{}, err
	}
	return s.publish(ctx, &c, &described, &k, u, catalog.CauseCopy)
}

// isAt reports whether the object is a version of the call's key.
func (o Object) isAt(c *Call) bool { return o.Bucket.Name == c.Bucket && o.Key == c.Key }

// staysEncrypted reports whether a copy to the call's key is under the master key without asking
// for that. A change of metadata must not put an object's bytes in the clear.
func (o Object) staysEncrypted(c *Call) bool {
	return o.isAt(c) && o.Version.Encryption.Cipher == record.MasterKey
}

// shareable reports whether a new object under a seal can have the same chunks.
func (o *Opened) shareable(k *seal) bool { return o.remote == nil && k.same(&o.seal) }

// copyRange stages a range of source under a seal, with a checksum of that
// range. Discard the result, also after an error.
func (s *Service) copyRange(ctx context.Context, source *Opened, offset, length int64, k *seal, algorithm checksum.Algorithm) (u upload, err error) {
	if !source.shareable(k) {
		r := source.NewReader(ctx, offset, length)
		defer r.Close()
		return s.ingest(ctx, Body{Reader: r, Size: length, Algorithm: algorithm}, k)
	}
	v := source.Version
	whole := length == v.Size
	u.etag = v.ETag
	if !whole {
		u.etag = opaqueETag(1)
	}
	switch {
	case algorithm == checksum.None:
	case whole && v.Checksum.Algorithm == algorithm && v.Checksum.Type == checksum.FullObject:
		u.sum = v.Checksum
	default:
		h := algorithm.New()
		if err := source.Send(ctx, h, offset, length); err != nil {
			return u, err
		}
		u.sum = checksum.Sum{Algorithm: algorithm, Type: checksum.FullObject, Value: h.Sum(nil)}
	}
	u.Staged, err = s.protection.Share(ctx, content.Piece{Source: source.pinned, Offset: offset, Length: length}, k.options)
	return u, err
}
