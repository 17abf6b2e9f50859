package files

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// successor returns the version that follows stored: own's bytes and attributes,
// and what S3 has said about the object, without what described the old bytes.
func successor(stored, own *record.Version, described bool) *record.Version {
	merged := merge(stored, own, described)
	return &record.Version{
		Summary: record.Summary{Inode: stored.Inode, Size: own.Content.Size(), ETag: own.ETag, Class: stored.Class},
		Content: own.Content, Encryption: own.Encryption, Headers: stored.Headers, ACL: stored.ACL,
		Metadata: merged.Metadata, Tags: merged.Tags, Attributes: merged.Attributes,
	}
}

// etagOf gives bytes whose MD5 isn't known a tag that no client takes for one.
func etagOf(change *content.Change) record.ETag {
	sum, known := change.MD5()
	if known {
		return record.ETag{Sum: sum}
	}
	binary.LittleEndian.PutUint64(sum[:], rand.Uint64())
	binary.LittleEndian.PutUint64(sum[8:], rand.Uint64())
	return record.ETag{Sum: sum, Parts: 1}
}

// commit writes out a dirty file's draft, and runs one transaction in which keep
// must store the version that it is given. The caller holds n.mu.
func (s *Session) commit(n *node, keep func(*catalog.Edit, *record.Version) error) error {
	f := n.file
	return f.draft.Save(context.Background(), func(change *content.Change) error {
		own := *f.version
		own.ETag, own.Encryption = etagOf(change), encryption(f.encrypted)
		return s.edit(n, func(e *catalog.Edit) error {
			return change.Commit(e.Tx, func(c content.Content) error {
				if err := dropDraft(e.Tx, s.content, n.id); err != nil {
					return err
				}
				own.Content = c
				return keep(e, &own)
			})
		})
	})
}

// publish shows S3 a dirty file. The caller holds n.mu.
func (s *Session) publish(n *node) error {
	f := n.file
	if !f.dirty() || f.gone {
		return nil
	}
	s = f.author.session
	d := newDeed(audit.Put, "write", f.author.Caller, n)
	err := s.publishAt(n, &d, func(e *catalog.Edit) (*catalog.Place, error) { return s.placeOf(e.Tx, n) })
	if errors.Is(err, fault.Stale) {
		return s.orphan(n)
	}
	return s.report(&d, err)
}

// publishAt publishes an open file at the place that find returns.
func (s *Session) publishAt(n *node, d *deed, find func(*catalog.Edit) (*catalog.Place, error)) error {
	f := n.file
	var seq uint64
	err := s.commit(n, func(e *catalog.Edit, own *record.Version) error {
		p, err := find(e)
		if err != nil {
			return err
		}
		stored := p.Version
		if stored == nil {
			stored = f.version
		} else if own.Content.Allocated() < stored.Content.Allocated() && !e.Bucket.Versioned() {
			e.Tx.Freeing()
		}
		d.key, d.version, seq = p.Key, successor(stored, own, f.described), uint64(e.Tx.Seq())
		return e.Publish(p, d.version, catalog.CausePut)
	})
	if err != nil {
		return err
	}
	n.published.Store(seq)
	f.version, f.published, f.saved, f.described = new(*d.version), f.changes, f.changes, false
	s.suspectFragments(n, f.version.Content)
	return nil
}

// orphan notes that an open file has lost its last name. The caller holds n.mu.
func (s *Session) orphan(n *node) error {
	n.file.gone = true
	return s.discardDraft(n.id)
}

// abandon gives up the changes to a file that can't be published and has no
// writer left. Its readers go back to the record. The caller holds n.mu.
func (s *Session) abandon(n *node) error {
	f := n.file
	var stored *record.Version
	var held bytes
	err := s.edit(n, func(e *catalog.Edit) error {
		held.release()
		stored = nil
		e.Tx.Freeing()
		if err := dropDraft(e.Tx, s.content, n.id); err != nil {
			return err
		}
		p, err := s.placeOf(e.Tx, n)
		if err != nil {
			return err
		}
		if p.Version.Unpublished {
			e.Tx.OnApplied(func() { s.tell(nil, Notice{Inode: p.In, Entry: p.Name}) })
			return discard(e, p)
		}
		stored = p.Version
		held, err = s.bytesOf(e.Tx, e.Bucket, p.Key, stored)
		return err
	})
	if err != nil || stored == nil {
		held.release()
		f.gone = true
	} else {
		defer s.resized(n, nil, f.size(), stored.Size)
		f.release()
		fresh := s.newFile(f.key, stored, held)
		fresh.handles, fresh.changes, fresh.published, fresh.saved = f.handles, f.changes, f.changes, f.changes
		*f = *fresh
	}
	s.tell(nil, Notice{Inode: n.id, Content: true})
	return err
}
