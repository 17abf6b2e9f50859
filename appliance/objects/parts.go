package objects

import (
	"bytes"
	"context"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// PartName names a part of an upload of the call's key.
type PartName struct {
	Upload   record.ID
	Number   int
	Customer *keyring.Key // the key that the upload began with, if any
}

// StoredPart is a part and the upload that it belongs to.
type StoredPart struct {
	Bucket *catalog.Bucket
	Upload *record.Upload
	record.Part
}

// PutPart stores a part, replacing any of its number.
func (s *Service) PutPart(ctx context.Context, c Call, name PartName, body Body) (StoredPart, error) {
	template, k, err := s.admitPart(&c, name, body.Size, false)
	if err != nil {
		return StoredPart{}, err
	}
	switch wanted := template.Checksum.Algorithm; {
	case body.Algorithm == checksum.None:
		body.Algorithm, body.Expected = wanted, nil
	case wanted != checksum.None && wanted != body.Algorithm:
		return StoredPart{}, fault.Newf(fault.InvalidRequest, "the upload has %s checksums, and the part has %s", wanted, body.Algorithm)
	}
	u, err := s.ingest(ctx, body, &k)
	defer u.Discard()
	if err != nil {
		return StoredPart{}, err
	}
	return s.commitPart(ctx, &c, name, u, nil)
}

// CopyPart stores a range of source as a part. It moves no data unless the encryption differs.
func (s *Service) CopyPart(ctx context.Context, c Call, name PartName, source *Opened, offset, length int64) (StoredPart, error) {
	template, k, err := s.admitPart(&c, name, length, source.staysEncrypted(&c))
	if err != nil {
		return StoredPart{}, err
	}
	u, err := s.copyRange(ctx, source, offset, length, &k, template.Checksum.Algorithm)
	defer u.Discard()
	if err != nil {
		return StoredPart{}, err
	}
	if source.isAt(&c) {
		return s.commitPart(ctx, &c, name, u, source.Version)
	}
	return s.commitPart(ctx, &c, name, u, nil)
}

func checkPart(number int, size int64) error {
	switch {
	case number < 1 || number > MaxParts:
		return fault.Newf(fault.InvalidArgument, "a part's number is between 1 and %d", MaxParts)
	case size > MaxPartSize:
		return fault.New(fault.TooLarge, "a part holds at most 5 GiB")
	}
	return nil
}

// admitPart refuses, before any byte is read, a part that would be refused after the last.
// encrypted says that the part must not be in the clear, even if its upload is.
func (s *Service) admitPart(c *Call, name PartName, size int64, encrypted bool) (template *record.Version, k seal, err error) {
	err = s.store.ViewNoWait(func(tx *store.Tx) error {
		b, err := s.bucket(tx, c)
		if err != nil {
			return err
		}
		u, err := findUpload(tx, c, b, name.Upload, policy.PutObject)
		if err != nil {
			return err
		}
		if err := checkPart(name.Number, size); err != nil {
			return err
		}
		template = &u.Template
		if k, err = sealOf(template.Encryption, name.Customer); err != nil {
			return err
		}
		if encrypted && k.Cipher == record.Plain {
			k.Cipher = record.MasterKey
		}
		// An upload that began in the clear is still reported so, but its later parts are encrypted if that has become due.
		if err := s.protect(c, b, template, -1, &k); err != nil {
			return err
		}
		old, err := findPart(tx, name.Upload, name.Number)
		if err != nil {
			return err
		}
		return s.catalog.CheckQuota(tx, b, size-old.Content.Size())
	})
	return template, k, err
}

// findPart returns a part, which is zero if there is none.
func findPart(tx *store.Tx, upload record.ID, number int) (*record.Part, error) {
	raw, err := tx.Get(partKey(upload, number))
	if raw == nil {
		return new(record.Part), err
	}
	p, err := record.DecodePart(raw)
	return p, damaged("a part", err)
}

// commitPart stores a part. own is nil unless the part was copied from that version of the upload's
// own key. Clients copy a large file onto itself in this way, so the upload takes over its attributes.
func (s *Service) commitPart(ctx context.Context, c *Call, name PartName, u upload, own *record.Version) (p StoredPart, err error) {
	if err := checkPart(name.Number, u.Size()); err != nil {
		return p, err
	}
	if err := s.checkShards(ctx, c, u); err != nil {
		return p, err
	}
	err = s.edit(c, func(e *catalog.Edit) (err error) {
		p = StoredPart{Bucket: e.Bucket, Part: record.Part{Number: name.Number, Written: e.Now, ETag: u.etag, Checksum: u.sum}}
		if p.Upload, err = findUpload(e.Tx, c, e.Bucket, name.Upload, policy.PutObject); err != nil {
			return err
		}
		old, err := findPart(e.Tx, name.Upload, name.Number)
		if err != nil {
			return err
		}
		if own != nil && own.Attributes.Mode != 0 && p.Upload.Template.Attributes.Mode == 0 {
			p.Upload.Template.Attributes = rewritten(own.Attributes, e.Now)
			e.Tx.Put(uploadKey(e.Bucket.ID, c.Key, name.Upload), p.Upload.Encode())
		}
		growth := u.Size() - old.Content.Size()
		if err := e.ChargeParts(growth); err != nil {
			return err
		}
		if p.Content, err = u.Commit(e.Tx); err != nil {
			return err
		}
		e.Tx.Add(partBytesKey(name.Upload), growth)
		e.Tx.Put(partKey(name.Upload, name.Number), p.Encode())
		return s.content.Drop(e.Tx, old.Content)
	})
	return p, err
}

// PartPage is a part of the list of an upload's parts.
type PartPage struct {
	Bucket    *catalog.Bucket
	Upload    *record.Upload
	Parts     []*record.Part
	Truncated bool
}

// ListParts returns up to limit parts whose numbers follow after.
func (s *Service) ListParts(c Call, id record.ID, after, limit int) (page PartPage, err error) {
	err = s.store.View(func(tx *store.Tx) error {
		page = PartPage{}
		if page.Bucket, err = s.bucket(tx, &c); err != nil {
			return err
		}
		if page.Upload, err = findUpload(tx, &c, page.Bucket, id, policy.ListMultipartUploadParts); err != nil {
			return err
		}
		cursor := tx.Scan(partKey(id, min(max(after, 0), MaxParts)+1), table.Parts.Key(uint64(id)+1))
		defer cursor.Close()
		for cursor.Next() {
			if len(page.Parts) >= min(limit, MaxPage) {
				page.Truncated = limit > 0
				break
			}
			if part, err := record.DecodePart(bytes.Clone(cursor.Value())); err == nil {
				page.Parts = append(page.Parts, part)
			} else {
				s.noteDamagedUpload(c.Bucket, c.Key, id, err)
			}
		}
		return cursor.Err()
	})
	return page, err
}
