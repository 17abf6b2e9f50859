package files

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// successor returns the version that replaces stored. It has own's bytes and attributes, and keeps stored's
// headers, ACL and class. What described the old bytes, such as their checksum, is left out. See merge for
// metadata and tags.
func successor(stored, own *record.Version, described bool) *record.Version {
	merged := merge(stored, own, described)
	return &record.Version{
		Summary: record.Summary{Inode: stored.Inode, Size: own.Content.Size(), ETag: own.ETag, Class: stored.Class},
		Content: own.Content, Encryption: own.Encryption, Headers: stored.Headers, ACL: stored.ACL,
		Metadata: merged.Metadata, Tags: merged.Tags, Attributes: merged.Attributes,
	}
}

// etagOf returns the content's MD5 if that is known. Otherwise it returns a random tag in the multipart
// form, which no client mistakes for an MD5.
func etagOf(change *content.Change) record.ETag {
	sum, known := change.MD5()
	if known {
		return record.ETag{Sum: sum}
	}
	binary.LittleEndian.PutUint64(sum[:], rand.Uint64())
	binary.LittleEndian.PutUint64(sum[8:], rand.Uint64())
	return record.ETag{Sum: sum, Parts: 1}
}

// publish makes a dirty file's changes a new version, which S3 sees. The caller holds n.mu.
func (s *Session) publish(n *node) error {
	f := n.file
	if !f.dirty() || f.gone {
		return nil
	}
	s = f.author.session
	event := newAuditEvent(audit.Put, "write", f.author.Caller, n)
	err := s.publishAs(n, sought{}, &event)
	if errors.Is(err, fault.Stale) {
		return s.orphan(n)
	}
	return s.logEvent(&event, err)
}

// publishAs publishes an open file under a new name, or under the name that it has
// if newName is zero. The caller holds n.mu.
func (s *Session) publishAs(n *node, newName sought, event *auditEvent) error {
	c := commit{node: n, newName: newName, call: event.by.Call}
	err := s.commit(&c)
	event.key, event.version = c.key, c.version
	if err != nil {
		return err
	}
	f := n.file
	n.published.Store(uint64(c.seq))
	f.version, f.described = new(*c.version), false
	f.published, f.saved = f.changes, f.changes
	s.setUncounted(n, 0)
	s.noteFragmented(n, f.version.Content)
	return nil
}

// commit is one transaction that stores a dirty file.
type commit struct {
	node *node
	// draftOnly stores the file where recovery finds it and S3 doesn't. Otherwise it is published.
	draftOnly bool
	// newName is the free name that an unnamed file takes. It is zero for any other file.
	newName sought
	call    *Call // that gives it that name

	// The results.
	key     string
	version *record.Version
	seq     store.Seq
}

// commit writes a dirty file's bytes to the drives, and then runs the transaction that
// records them. It doesn't wait for the drives to flush. The caller holds the node's lock.
func (s *Session) commit(c *commit) error {
	return c.node.file.draft.Save(context.Background(), func(change *content.Change) error {
		etag := etagOf(change) // This is kept out of the transaction, which holds up all other writers.
		return s.edit(c.node, func(e *catalog.Edit) error { return s.storeVersion(e, c, change, etag) })
	})
}

// storeVersion is the body of a commit's transaction.
func (s *Session) storeVersion(e *catalog.Edit, c *commit, change *content.Change, etag record.ETag) (err error) {
	n, f := c.node, c.node.file
	own := *f.version
	own.ETag, own.Encryption = etag, encryption(f.encrypted)
	if own.Content, err = change.Begin(e.Tx); err != nil {
		return err
	}
	if err := dropDraft(e.Tx, s.content, n.id); err != nil {
		return err
	}

	var p *catalog.Place
	if c.newName.location == (location{}) {
		p, err = s.placeOf(e.Tx, n)
	} else {
		p, err = s.freePlace(e.Tx, c.newName)
		s.putReceipt(e.Tx, c.call, n.id, false)
		Caller{Call: c.call}.date(e)
	}
	if errors.Is(err, fault.Stale) && c.draftOnly && f.gone {
		p, err = &catalog.Place{Key: f.key}, s.trace(e, n.id, func(t *trace) { t.key = f.key })
	}
	if err == nil {
		err = s.traceChange(e, n.id)
	}
	if err != nil {
		return err
	}
	f.putReceipts(e.Tx, n.id)
	c.key, c.seq = p.Key, e.Tx.Seq()
	c.version = successor(cmp.Or(p.Version, f.version), &own, f.described)

	if c.draftOnly {
		putDraft(e.Tx, n.id, savedDraft{e.Bucket.Name, location{p.In, p.Name}, f.described, c.version})
		return change.Finish(e.Tx)
	}
	if p.Version != nil && own.Content.Allocated() < p.Version.Content.Allocated() && !e.Bucket.Versioned() {
		e.Tx.Freeing() // A file may shrink even when the pool is full.
	}
	if err := e.Publish(p, c.version, catalog.CausePut); err != nil {
		return err
	}
	return change.Finish(e.Tx)
}

// orphan notes that an open file has lost its last name. The caller holds n.mu.
func (s *Session) orphan(n *node) error {
	if n.file.gone = true; s.keepsOrphan(n) {
		s.setUncounted(n, n.file.size())
		return nil
	}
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
		f.putReceipts(e.Tx, n.id) // a replay must not bring back what is given up here
		if err := dropDraft(e.Tx, s.content, n.id); err != nil {
			return err
		}
		p, err := s.placeOf(e.Tx, n)
		if err != nil {
			return err
		}
		if p.Version.Unpublished {
			e.Tx.OnApplied(func() { s.notifyOthers(nil, Notice{Inode: p.In, Entry: p.Name}) })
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
		s.setUncounted(n, 0)
	}
	s.notifyOthers(nil, Notice{Inode: n.id, Content: true})
	if err == nil && s.remote != nil { // the mount can't make this change again, and its later ones may rest on it
		return s.store.Sync()
	}
	return err
}
