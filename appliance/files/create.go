package files

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// Create makes a regular file and opens it. S3 sees it once it is published.
func (s *Session) Create(parent Inode, name string, spec Spec) (*Handle, Attr, error) {
	at := s.seek(parent, name)
	return s.create(parent, name, &spec, func(e *catalog.Edit, v *record.Version, event *auditEvent) error {
		p, err := s.freePlace(e.Tx, at)
		if err != nil {
			return err
		}
		event.key = p.Key
		if err := catalog.CheckWrite(s.actor, e.Bucket, p); err != nil {
			return err
		}
		putDraft(e.Tx, v.Inode, savedDraft{bucket: e.Bucket.Name, location: location{parent, name}})
		return e.Set(&p.Slot, tree.Entry{Version: v})
	})
}

// CreateUnnamed opens a new file that has no name until Link gives it one.
func (s *Session) CreateUnnamed(parent Inode, spec Spec) (*Handle, Attr, error) {
	return s.create(parent, "", &spec, func(e *catalog.Edit, v *record.Version, event *auditEvent) (err error) {
		if event.key, err = s.prefix(e.Tx, parent); err != nil {
			return err
		}
		if s.remote != nil {
			putDraft(e.Tx, v.Inode, savedDraft{bucket: e.Bucket.Name, version: v})
			err = s.trace(e, v.Inode, func(t *trace) { t.key, t.unnamed = event.key, true })
		}
		if err != nil {
			return err
		}
		return catalog.CheckWrite(s.actor, e.Bucket, &catalog.Place{Key: event.key})
	})
}

func (s *Session) create(parent Inode, name string, spec *Spec, enter func(*catalog.Edit, *record.Version, *auditEvent) error) (*Handle, Attr, error) {
	dir, err := s.node(parent)
	if err != nil {
		return nil, Attr{}, err
	}
	event := newAuditEvent(audit.Put, "create", spec.Caller, dir)
	// The node is there, and locked, before another mount can find the entry.
	n := &node{id: s.newInode(spec.Caller), bucket: dir.bucket}
	if name != "" {
		n.location = location{parent, name}
	}
	n.unborn.Store(true)
	n.mu.Lock()
	defer n.mu.Unlock()
	// A reference of its own keeps it there, whatever the mount forgets meanwhile.
	s.mu.Lock()
	s.count(s.hold(n))
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.release(n)
	}()
	var v *record.Version
	var how storage
	generation := s.config.Protection.Generation()
	err = s.edit(dir, func(e *catalog.Edit) (err error) {
		spec.date(e)
		if v, err = s.newVersion(e.Tx, parent, spec); err != nil {
			return err
		}
		key, err := s.prefix(e.Tx, parent)
		if err != nil {
			return err
		}
		if how, err = s.storageAtOpen(generation, e.Bucket, key+name, v); err != nil {
			return err
		}
		s.putReceipt(e.Tx, spec.Call, n.id, false)
		v.Inode, v.Unpublished, v.Encryption = n.id, true, encryption(how.encrypts())
		return enter(e, v, &event)
	})
	if err != nil {
		s.Forget(n.id, 1)
		return nil, Attr{}, s.logEvent(&event, err)
	}
	n.unborn.Store(false)
	n.noExtendedAttrs.Store(len(v.Attributes.Extended) == 0)
	f := s.newFile(event.key, v, bytes{draft: s.content.NewDraft(nil, how.Options)})
	n.file, f.unnamed, f.gone = f, name == "", name == ""
	f.changes, f.saved, f.author = 1, 1, author{s, spec.Caller}
	// The handle counts as a writer however it was opened, so that closing it publishes the file.
	h := s.newHandle(n, OpenOptions{Caller: spec.Caller, Write: true}, how)
	if f.unnamed {
		v = nil
	}
	return h, s.fileAttr(n, v), nil
}

// Link gives a file one more name. A file that S3 doesn't see yet is published first.
func (s *Session) Link(by Caller, id, parent Inode, name string) (Attr, error) {
	n, err := s.node(id)
	dir, dirErr := s.node(parent)
	switch {
	case err != nil || dirErr != nil:
		return Attr{}, errStale()
	case n.directory:
		return Attr{}, fault.NotPermitted
	case dir.bucket == nil:
		return Attr{}, errOutsideBuckets
	case n.past != nil || n.bucket.id != dir.bucket.id:
		return Attr{}, fault.New(fault.CrossDevice, "a hard link can't leave its bucket")
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	event := newAuditEvent(audit.Put, "link", by, dir)
	if f := n.file; f != nil && f.unnamed {
		err = s.nameFile(n, dir, name, &event)
	} else if err = s.link(n, dir, name, &event); errors.Is(err, errUnpublished) && n.file != nil {
		if err = s.publish(n); err == nil {
			err = s.link(n, dir, name, &event)
		}
	}
	if err := s.logEvent(&event, err); err != nil {
		return Attr{}, err
	}
	s.mu.Lock()
	s.count(n)
	s.mu.Unlock()
	return s.fileAttr(n, event.version), nil
}

var errUnpublished = fault.New(fault.NotPermitted, "a file that can't be published can't be linked")

func (s *Session) link(n, dir *node, name string, event *auditEvent) error {
	at := s.seek(dir.id, name)
	return s.edit(dir, func(e *catalog.Edit) error {
		event.by.date(e)
		from, err := s.placeOf(e.Tx, n)
		if errors.Is(err, fault.Stale) {
			return errNoEntry()
		} else if err != nil {
			return err
		}
		if from.Version.Unpublished && !catalog.Guarded(s.actor, e.Bucket) {
			return errUnpublished
		}
		to, err := s.freePlace(e.Tx, at)
		if err != nil {
			return err
		}
		defer event.setTarget(to)
		s.putReceipt(e.Tx, event.by.Call, n.id, false)
		event.from = event.bucket + "/" + from.Key
		return e.Link(from, to)
	})
}

// nameFile publishes an unnamed file. That is no hard link, so every bucket allows it.
func (s *Session) nameFile(n, dir *node, name string, event *auditEvent) error {
	if err := s.checkWritable(dir); err != nil {
		return err
	}
	s.mu.Lock()
	n.location = location{dir.id, name}
	s.mu.Unlock()
	n.file.version.Attributes.Changed = s.timeOf(event.by)
	err := s.publishAs(n, s.seek(dir.id, name), event)
	if err == nil {
		n.file.unnamed, n.file.gone = false, false
	}
	return err
}
