package objects

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// The limits of a multipart upload.
const (
	MaxParts    = 10000
	MinPartSize = 5 << 20 // of all but the last
	MaxPartSize = 5 << 30
)

// FormatUploadID returns the name by which clients know an upload. Names sort as the uploads began.
func FormatUploadID(id record.ID) string { return fmt.Sprintf("%016x", uint64(id)) }

// ParseUploadID undoes FormatUploadID. For any other text it returns zero, which names no upload.
func ParseUploadID(text string) record.ID {
	id, err := strconv.ParseUint(text, 16, 63)
	if err != nil || len(text) != 16 {
		return 0
	}
	return record.ID(id)
}

func uploadKey(bucket record.ID, key string, id record.ID) []byte {
	return binary.BigEndian.AppendUint64(table.AppendName(table.Uploads.Key(uint64(bucket)), key), uint64(id))
}

func partKey(upload record.ID, number int) []byte {
	return binary.BigEndian.AppendUint16(table.Parts.Key(uint64(upload)), uint16(number))
}

// partBytesKey is the counter of the bytes in an upload's parts.
func partBytesKey(upload record.ID) []byte { return partKey(upload, 0) }

func errNoSuchUpload() error {
	return fault.New(fault.NoSuchUpload, "the upload does not exist; it may have been completed or aborted")
}

func damaged(what string, err error) error {
	return fault.Wrap(fault.Damaged, "the record of "+what+" is damaged", err)
}

// noteDamagedUpload records that a listing has passed over the record of an upload or of one of its parts.
func (s *Service) noteDamagedUpload(bucket, key string, id record.ID, cause error) {
	s.catalog.Damage.NoteAs(FormatUploadID(id), fmt.Sprintf("a record of upload %s of %q", FormatUploadID(id), bucket+"/"+key), cause)
}

// findUpload returns an upload of the call's key if the actor has the permission.
func findUpload(tx *store.Tx, c *Call, b *catalog.Bucket, id record.ID, action policy.Action) (*record.Upload, error) {
	if err := c.Actor.Authorize(action, b, c.Key, nil); err != nil {
		return nil, err
	}
	raw, err := tx.Get(uploadKey(b.ID, c.Key, id))
	if err != nil {
		return nil, err
	}
	if raw == nil {
		return nil, errNoSuchUpload()
	}
	u, err := record.DecodeUpload(raw)
	return u, damaged("the upload", err)
}

// CreateUpload begins a multipart upload. The template's Checksum gives the
// algorithm and type that the object is to have. The result's version is the
// template as it was stored, and its Upload is the upload's id.
func (s *Service) CreateUpload(c Call, w *Write) (Object, error) {
	k, err := s.admit(&c, w, -1)
	if err != nil {
		return Object{}, err
	}
	origin := c.Actor.Origin()
	u := record.Upload{Initiator: record.Initiator{Tenant: origin.Tenant, Principal: origin.Principal}, Template: w.Template}
	sum := &u.Template.Checksum
	kind, possible := sum.Algorithm.MultipartType(sum.Type)
	if !possible {
		return Object{}, fault.Newf(fault.InvalidRequest, "the checksum type %s can't be used with the algorithm %q", sum.Type, sum.Algorithm)
	}
	sum.Type, u.Template.Encryption = kind, k.Encryption
	o := Object{Key: c.Key, Version: &u.Template}
	err = s.update(&c, func(e *catalog.Edit, p *catalog.Place) error {
		u.ID = record.ID(e.Tx.NewID())
		o.Bucket, u.Template.Upload, u.Template.Written = e.Bucket, u.ID, e.Now
		e.Tx.Put(uploadKey(e.Bucket.ID, c.Key, u.ID), u.Encode())
		return catalog.CheckWrite(c.Actor, e.Bucket, p)
	})
	return o, err
}

// AbortUpload ends an upload and frees its parts.
func (s *Service) AbortUpload(c Call, id record.ID) error {
	return s.edit(&c, func(e *catalog.Edit) error {
		if _, err := findUpload(e.Tx, &c, e.Bucket, id, policy.AbortMultipartUpload); err != nil && fault.CodeOf(err) != fault.Damaged {
			return err
		}
		e.Tx.Freeing()
		return s.endUpload(e, c.Key, id)
	})
}

// endUpload removes an upload, and leaves its parts to the sweeper.
func (s *Service) endUpload(e *catalog.Edit, key string, id record.ID) error {
	size, err := e.Tx.Counter(partBytesKey(id))
	if err != nil {
		return err
	}
	e.Tx.Delete(uploadKey(e.Bucket.ID, key, id))
	e.Tx.Put(table.DeadUploads.Key(uint64(id)), []byte{deadUpload})
	e.Tx.OnApplied(func() {
		s.catalog.Damage.Clear(FormatUploadID(id))
		s.wakeSweeper()
	})
	return e.ChargeParts(-size)
}

// UploadItem is an upload in a listing: its template has only the time, the class and the kind of checksum.
// One whose record is damaged has only its key and id.
type UploadItem struct {
	Key string
	record.Upload
}

// ListUploads returns a page of unfinished uploads, by key and then by age.
func (s *Service) ListUploads(c Call, l Listing) (page *Page[UploadItem], err error) {
	err = s.store.View(func(tx *store.Tx) error {
		page = new(Page[UploadItem])
		if page.Bucket, err = s.listed(tx, &c, policy.ListBucketMultipartUploads); err != nil {
			return err
		}
		uploads := scanUploads(tx, page.Bucket.ID, &l)
		defer uploads.Close()
		page.fill(&l, uploads, func(key string) UploadItem {
			u, err := record.DecodeUpload(bytes.Clone(uploads.Value()))
			if err != nil {
				s.noteDamagedUpload(c.Bucket, key, uploads.id, err)
				u = &record.Upload{ID: uploads.id}
			}
			return UploadItem{key, listedUpload(u)}
		})
		return uploads.Err()
	})
	return page, err
}

// listedUpload returns what a listing shows of an upload, and nothing that aliases its record.
// A thousand whole records, with their metadata, could take tens of MiB.
func listedUpload(u *record.Upload) record.Upload {
	listed := record.Upload{ID: u.ID, Initiator: u.Initiator}
	from, to := &u.Template, &listed.Template
	to.Written, to.Class = from.Written, from.Class
	to.Checksum.Algorithm, to.Checksum.Type = from.Checksum.Algorithm, from.Checksum.Type
	return listed
}

// uploadCursor visits a bucket's uploads.
type uploadCursor struct {
	*store.Cursor
	bucket record.ID
	key    []byte
	id     record.ID
}

func scanUploads(tx *store.Tx, bucket record.ID, l *Listing) *uploadCursor {
	c := &uploadCursor{bucket: bucket}
	from := c.rows(l.Prefix)
	switch {
	case l.After == "" || l.After < l.Prefix:
	case l.AfterUpload != 0:
		from = uploadKey(bucket, l.After, l.AfterUpload+1)
	default:
		from = c.rows(l.After + "\x00")
	}
	c.Cursor = tx.Scan(from, table.End(c.rows(l.Prefix)))
	return c
}

func (c *uploadCursor) rows(prefix string) []byte {
	return table.AppendPrefix(table.Uploads.Key(uint64(c.bucket)), prefix)
}

func (c *uploadCursor) Next() bool {
	if !c.Cursor.Next() {
		return false
	}
	row := c.Cursor.Key()
	c.key, _ = table.CutName(c.key[:0], row[9:])
	c.id = record.ID(binary.BigEndian.Uint64(row[len(row)-8:]))
	return true
}

func (c *uploadCursor) Key() []byte { return c.key }

func (c *uploadCursor) Skip(prefix string) { c.Seek(table.End(c.rows(prefix))) }
