package objects

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Append adds a body to an object whose size is offset. The object's old bytes are rewritten only if they
// are unencrypted and the new ones must be encrypted. An existing object keeps its headers, metadata and
// tags; w is used only if the object doesn't exist yet.
func (s *Service) Append(ctx context.Context, c Call, w *Write, offset int64, body Body) (Object, error) {
	old, k, err := s.openEnd(&c, w, offset, body.Size)
	if err != nil {
		return Object{}, err
	}
	defer old.Close()
	if old.Version == nil {
		return s.appendFirst(ctx, c, *w, body)
	}
	tail, err := s.ingest(ctx, body, &k)
	defer tail.Discard()
	if err != nil {
		return Object{}, err
	}
	if tail.Size() == 0 {
		return Object{}, fault.New(fault.InvalidArgument, "an append can't be empty")
	}
	joined, err := s.join(ctx, old, tail, &k)
	defer joined.Discard()
	if err != nil {
		return Object{}, err
	}
	o := Object{Key: c.Key}
	if err := s.checkShards(ctx, &c, joined); err != nil {
		return o, err
	}
	err = s.update(&c, func(e *catalog.Edit, p *catalog.Place) (err error) {
		current := p.Current()
		// The contents aren't compared: the same bytes may have been moved or compacted meanwhile.
		if e.Bucket.Versioned() || current == nil || current.Written != old.Version.Written || current.ETag != old.Version.ETag {
			return errOffset()
		}
		grown := Write{Template: *current}
		grown.Template.Upload, grown.Template.Parts, grown.Template.Remote = 0, nil, record.Remote{}
		grown.Template.Attributes = rewritten(current.Attributes, e.Now)
		o.Bucket = e.Bucket
		o.Version, err = commit(e, p, &grown, &k, joined, catalog.CausePut)
		return err
	})
	return o, err
}

func errOffset() error {
	return fault.New(fault.InvalidOffset, "the write offset is not the object's size")
}

func errVersioned(what string) error {
	return fault.Newf(fault.InvalidRequest, "%s needs a bucket that has never had versioning", what)
}

// openEnd opens the object that an append extends, and chooses the seal of the longer one.
// The object's Version is nil if there is none.
func (s *Service) openEnd(c *Call, w *Write, offset, size int64) (old *Opened, k seal, err error) {
	total := int64(content.UnknownSize)
	if size >= 0 {
		total = offset + size
	}
	old, err = s.open(func(tx *store.Tx, o *Opened) (err error) {
		if o.Bucket, err = s.bucket(tx, c); err != nil {
			return err
		}
		switch o.Version, err = s.checkReplace(tx, c, o.Bucket, &w.If, total); {
		case err != nil:
			return err
		case o.Bucket.Versioned():
			return errVersioned("an append")
		case o.Version == nil && offset == 0:
			return nil
		case o.Version == nil:
			return errNoSuchKey()
		case o.Version.Size != offset:
			return errOffset()
		case o.Version.Remote.Only:
			return fault.New(fault.Archived, "an object in a cloud pool can't be appended to")
		case o.Version.ETag.Parts >= MaxParts:
			return fault.Newf(fault.InvalidRequest, "an object has at most %d parts and appends", MaxParts)
		}
		if o.seal, err = sealOf(o.Version.Encryption, w.Encryption.Customer); err != nil {
			return err
		}
		if k = o.seal; k.Cipher == record.Plain {
			k = w.Encryption.seal()
		}
		longer := *o.Version
		longer.Links = 0 // the key leaves its hard links
		if err := s.protect(c, o.Bucket, &longer, total, &k); err != nil {
			return err
		}
		o.pinned, err = s.content.Pin(tx, o.Version.Content)
		return err
	})
	return old, k, err
}

// appendFirst creates the object, unless another writer does so first.
func (s *Service) appendFirst(ctx context.Context, c Call, w Write, body Body) (Object, error) {
	w.If = Condition{NoneMatch: "*"}
	o, err := s.Put(ctx, c, &w, body)
	if fault.CodeOf(err) == fault.Precondition {
		err = errOffset()
	}
	return o, err
}

// join stages an object followed by a tail that is under k. The result has a checksum if theirs are CRCs of one kind.
func (s *Service) join(ctx context.Context, head *Opened, tail upload, k *seal) (u upload, err error) {
	u.etag = opaqueETag(max(head.Version.ETag.Parts, 1) + 1)
	if first, a := head.Version.Checksum, tail.sum.Algorithm; first.Algorithm == a && first.Type == checksum.FullObject && a.Joinable() {
		u.sum = checksum.Sum{Algorithm: a, Type: checksum.FullObject, Value: a.Join(first.Value, tail.sum.Value, tail.Size())}
	}
	start := head.pinned
	if !head.shareable(k) {
		encrypted, err := start.Rewrite(ctx, k.options)
		if err != nil {
			return u, err
		}
		start = encrypted.Pin()
		encrypted.Discard()
		defer start.Release()
	}
	end := tail.Pin()
	defer end.Release()
	u.Staged, err = s.content.Compose(ctx, []content.Piece{
		{Source: start, Length: head.Version.Size}, {Source: end, Length: end.Size()},
	})
	return u, err
}
