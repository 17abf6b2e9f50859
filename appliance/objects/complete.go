package objects

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/hex"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Completion is what a client sends to complete a multipart upload.
type Completion struct {
	Upload   record.ID
	Parts    []ChosenPart
	If       Condition
	Customer *keyring.Key // checked if it is given

	// What the client expects of the whole object; each may be left out.
	Size     *int64
	Checksum checksum.Sum // a type may come without an algorithm or value
}

// ChosenPart is a part that the object is to have.
type ChosenPart struct {
	Number   int
	ETag     string // quoted or not
	Checksum checksum.Sum
}

// etag returns the MD5 of the parts' ETags, or zero if one is malformed.
func (c *Completion) etag() record.ETag {
	sums := make([]byte, 0, md5.Size*len(c.Parts))
	for _, p := range c.Parts {
		digits, _, _ := strings.Cut(strings.Trim(p.ETag, `" `), "-")
		var err error
		if sums, err = hex.AppendDecode(sums, []byte(digits)); err != nil {
			return record.ETag{}
		}
	}
	return record.ETag{Sum: md5.Sum(sums), Parts: len(c.Parts)}
}

// assembly is the chosen parts of an upload, pinned.
type assembly struct {
	upload *record.Upload
	parts  []*record.Part
	pieces []content.Piece
}

func (a *assembly) release() {
	for _, piece := range a.pieces {
		piece.Source.Release()
	}
	*a = assembly{}
}

// CompleteUpload joins the chosen parts into an object, and moves no data. Asked
// again while that object is current, it gives the same answer.
func (s *Service) CompleteUpload(ctx context.Context, c Call, how *Completion) (Object, error) {
	o, err := s.complete(ctx, &c, how)
	if fault.CodeOf(err) != fault.NoSuchUpload {
		return o, err
	}
	missing := err
	err = s.store.View(func(tx *store.Tx) (err error) {
		if o.Bucket, err = s.bucket(tx, &c); err != nil {
			return err
		}
		p, err := catalog.Find(tx, o.Bucket, c.Key)
		if err != nil {
			return err
		}
		if v := p.Current(); v != nil && how.Upload != 0 && v.Upload == how.Upload && v.ETag == how.etag() {
			o.Version = v
			_, err := s.checkGrid(&c, o.Bucket)
			return err
		}
		return missing
	})
	return o, err
}

func (s *Service) complete(ctx context.Context, c *Call, how *Completion) (Object, error) {
	o := Object{Key: c.Key}
	var a assembly
	defer a.release()
	err := s.content.View(func(tx *store.Tx) error {
		a.release()
		return s.assemble(tx, c, how, &a)
	})
	if err != nil {
		return o, err
	}
	w := Write{Template: a.upload.Template, If: how.If}
	if copied := w.Template.Attributes; copied.Mode != 0 { // see commitPart
		w.attributes = func(current *record.Version, now record.Time) record.Attributes {
			if current != nil && current.Attributes.Mode != 0 {
				return rewritten(current.Attributes, now)
			}
			return rewritten(copied, now)
		}
	}
	u := upload{etag: how.etag()}
	if u.sum, w.Template.Parts, err = a.describe(how); err != nil {
		return o, err
	}
	if u.Staged, err = s.content.Compose(ctx, a.pieces); err != nil {
		return o, err
	}
	defer u.Discard()
	if err := s.checkShards(ctx, c, u); err != nil {
		return o, err
	}
	err = s.update(c, func(e *catalog.Edit, p *catalog.Place) (err error) {
		if _, err := findUpload(e.Tx, c, e.Bucket, how.Upload, policy.PutObject); err != nil {
			return err
		}
		if err := s.endUpload(e, c.Key, how.Upload); err != nil {
			return err
		}
		o.Bucket = e.Bucket
		o.Version, err = commit(e, p, &w, &seal{Encryption: w.Template.Encryption}, u, catalog.CauseCompleteUpload)
		return err
	})
	return o, err
}

func (s *Service) assemble(tx *store.Tx, c *Call, how *Completion, a *assembly) error {
	b, err := s.bucket(tx, c)
	if err != nil {
		return err
	}
	c.twoSites = s.needsTwoSites(c, b)
	if a.upload, err = findUpload(tx, c, b, how.Upload, policy.PutObject); err != nil {
		return err
	}
	if err := how.check(&a.upload.Template); err != nil {
		return err
	}
	for _, chosen := range how.Parts {
		part, err := findPart(tx, how.Upload, chosen.Number)
		if err != nil {
			return err
		}
		if err := chosen.check(part); err != nil {
			return err
		}
		pinned, err := s.content.Pin(tx, part.Content)
		if err != nil {
			return err
		}
		a.parts, a.pieces = append(a.parts, part), append(a.pieces, content.Piece{Source: pinned, Length: pinned.Size()})
	}
	return nil
}

func (c *Completion) check(template *record.Version) error {
	if len(c.Parts) == 0 {
		return fault.New(fault.InvalidRequest, "an object needs at least one part")
	}
	for i, p := range c.Parts {
		switch {
		case p.Number < 1 || p.Number > MaxParts:
			return fault.Newf(fault.InvalidPart, "a part's number is between 1 and %d", MaxParts)
		case i > 0 && p.Number <= c.Parts[i-1].Number:
			return fault.New(fault.InvalidPartOrder, "the parts must be listed in rising order")
		}
	}
	if c.Customer == nil {
		return nil
	}
	_, err := sealOf(template.Encryption, c.Customer)
	return err
}

func (p *ChosenPart) check(stored *record.Part) error {
	switch {
	case stored.Number == 0:
		return fault.Newf(fault.InvalidPart, "part %d has not been uploaded", p.Number)
	case strings.Trim(p.ETag, `" `) != stored.ETag.String():
		return fault.Newf(fault.InvalidPart, "part %d has another ETag", p.Number)
	case p.Checksum.Value != nil && (p.Checksum.Algorithm != stored.Checksum.Algorithm || !bytes.Equal(p.Checksum.Value, stored.Checksum.Value)):
		return fault.Newf(fault.InvalidPart, "part %d has another checksum", p.Number)
	}
	return nil
}

// describe returns the object's checksum and parts, if they are what the client expects.
func (a *assembly) describe(how *Completion) (checksum.Sum, []record.PartInfo, error) {
	sum := a.checksum(how.Checksum)
	infos := make([]record.PartInfo, len(a.parts))
	var size int64
	for i, p := range a.parts {
		infos[i] = record.PartInfo{Number: p.Number, Size: p.Content.Size()}
		if sum.Algorithm != checksum.None {
			infos[i].Checksum = p.Checksum.Value
		}
		size += infos[i].Size
		if infos[i].Size < MinPartSize && i < len(a.parts)-1 {
			return sum, nil, fault.Newf(fault.PartTooSmall, "part %d has %d bytes, and all but the last need 5 MiB", p.Number, infos[i].Size)
		}
	}
	switch expected := how.Checksum; {
	case how.Size != nil && *how.Size != size:
		return sum, nil, fault.Newf(fault.InvalidRequest, "the parts hold %d bytes, not %d", size, *how.Size)
	case expected.Type != checksum.Unspecified && sum.Algorithm != checksum.None && expected.Type != sum.Type:
		return sum, nil, fault.Newf(fault.BadDigest, "the upload's checksum type is %s", sum.Type)
	case expected.Value != nil && (expected.Algorithm != sum.Algorithm || !bytes.Equal(expected.Value, sum.Value)):
		return sum, nil, errChecksum(expected.Algorithm)
	}
	return sum, infos, nil
}

// checksum combines the parts' checksums. An upload that named no algorithm
// gets the one that the client expects, if all its parts have that.
func (a *assembly) checksum(expected checksum.Sum) checksum.Sum {
	sum := a.upload.Template.Checksum
	if sum.Algorithm == checksum.None {
		kind, possible := expected.Algorithm.MultipartType(expected.Type)
		if !possible || expected.Algorithm == checksum.None {
			return checksum.Sum{}
		}
		sum = checksum.Sum{Algorithm: expected.Algorithm, Type: kind}
	}
	h := sum.Algorithm.New()
	sum.Value = nil
	for _, p := range a.parts {
		switch {
		case p.Checksum.Algorithm != sum.Algorithm:
			return checksum.Sum{}
		case sum.Type == checksum.FullObject:
			sum.Value = sum.Algorithm.Join(sum.Value, p.Checksum.Value, p.Content.Size())
		default:
			h.Write(p.Checksum.Value)
		}
	}
	if sum.Type == checksum.Composite {
		sum.Value, sum.Parts = h.Sum(nil), len(a.parts)
	}
	return sum
}
