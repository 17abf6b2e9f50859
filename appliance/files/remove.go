package files

import (
	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// keepIfEmptied turns a directory into an object if it is about to lose its only entry. Otherwise it would
// vanish with its last key, as an S3 prefix does.
func keepIfEmptied(e *catalog.Edit, dir record.ID) error {
	d, err := tree.Directory(e.Tx, dir)
	if err != nil || d.Children > 1 {
		return err
	}
	return e.KeepDirectory(dir)
}

// discard removes a file that S3 never saw.
func discard(e *catalog.Edit, p *catalog.Place) error {
	if err := keepIfEmptied(e, p.In); err != nil {
		return err
	}
	return e.Discard(p)
}

// existingPlace returns the place of a name that must exist.
func (s *Service) existingPlace(tx *store.Tx, at sought) (*catalog.Place, error) {
	p, err := s.placeIn(tx, at)
	if err == nil && !p.Exists() {
		err = errNoEntry()
	}
	return p, err
}

// Unlink removes a file's name. The file works until its last handle is closed.
func (s *Session) Unlink(by Caller, parent Inode, name string) error {
	dir, err := s.node(parent)
	if err != nil {
		return err
	}
	event := newAuditEvent(audit.Delete, "unlink", by, dir)
	var last *Attr
	at := s.seek(parent, name)
	err = s.edit(dir, func(e *catalog.Edit) error {
		by.date(e)
		p, err := s.existingPlace(e.Tx, at)
		switch {
		case err != nil:
			return err
		case p.Dir != 0:
			return fault.IsDirectory
		}
		if err := s.concern(e.Tx, by.Call, 0, p.Inode()); err != nil {
			return err
		}
		event.setTarget(p)
		if last, err = s.lastAttrOf(e, p.Entry); err != nil {
			return err
		}
		if p.Version.Unpublished {
			return discard(e, p)
		}
		if err := keepIfEmptied(e, parent); err != nil {
			return err
		}
		event.version, err = e.Remove(p)
		return err
	})
	if err == nil {
		s.markRemoved(last)
	}
	return s.logEvent(&event, err)
}

// lastAttrOf returns the last attributes of an entry that is about to go, or nil if its inode stays.
func (s *Session) lastAttrOf(e *catalog.Edit, entry tree.Entry) (*Attr, error) {
	var attr Attr
	switch {
	case entry.Dir != 0:
		d, err := tree.Directory(e.Tx, entry.Dir)
		if err != nil {
			return nil, err
		}
		attr = s.directoryAttr(d)
	case entry.Version != nil && entry.Version.Links <= 1:
		attr = s.versionAttr(entry.Version)
	default:
		return nil, nil
	}
	attr.Links, attr.Changed = 0, e.Now
	return &attr, nil
}

// markRemoved keeps a removed inode's last attributes for the processes that still hold it, and discards
// its saved draft.
func (s *Session) markRemoved(last *Attr) {
	if last == nil {
		return
	}
	n := s.find(last.Inode)
	if n == nil {
		return
	}
	n.lastAttr.Store(last)
	n.removedBy.Store(s.id)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.file == nil {
		return
	}
	n.file.version.Attributes.Changed = last.Changed
	if err := s.orphan(n); err != nil {
		s.config.Log.Warn("the draft of a removed file stays until the next start", "error", err)
	}
}

// Rmdir removes an empty directory, or an empty bucket.
func (s *Session) Rmdir(by Caller, parent Inode, name string) error {
	dir, err := s.node(parent)
	if err != nil {
		return err
	}
	event := newAuditEvent(audit.Delete, "rmdir", by, dir)
	var last *Attr
	if dir.id == tenantRoot {
		event.bucket = name
		last, err = s.removeBucket(by, dir, name)
	} else {
		at := s.seek(parent, name)
		err = s.edit(dir, func(e *catalog.Edit) error {
			by.date(e)
			p, err := s.existingPlace(e.Tx, at)
			if err != nil {
				return err
			}
			if err := s.concern(e.Tx, by.Call, 0, p.Inode()); err != nil {
				return err
			}
			event.key = p.Key
			if last, err = s.lastAttrOf(e, p.Entry); err == nil {
				event.version, err = removeDirectory(e, p)
			}
			return err
		})
	}
	if err == nil {
		s.markRemoved(last)
	}
	return s.logEvent(&event, err)
}

func removeDirectory(e *catalog.Edit, p *catalog.Place) (*record.Version, error) {
	if p.Dir == 0 {
		return nil, fault.NotDirectory
	}
	d, err := tree.Directory(e.Tx, p.Dir)
	if err != nil {
		return nil, err
	}
	object := &catalog.Place{Key: p.Key, Slot: tree.Slot{In: p.Dir}}
	if object.Entry, err = tree.Lookup(e.Tx, p.Dir, ""); err != nil {
		return nil, err
	}
	if d.Children > 1 || !object.Exists() {
		return nil, fault.NotEmpty
	}
	if err := keepIfEmptied(e, p.In); err != nil {
		return nil, err
	}
	return e.Remove(object)
}

func (s *Session) removeBucket(by Caller, root *node, name string) (last *Attr, err error) {
	if err := s.checkWritable(root); err != nil {
		return nil, err
	}
	err = s.catalog.UpdateNoWait(s.actor, name, func(e *catalog.Edit) (err error) {
		if e.Bucket.Tenant != s.scope.Tenant {
			return errNoEntry()
		}
		s.putReceipt(e.Tx, by.Call, e.Bucket.ID, false)
		if last, err = s.lastAttrOf(e, tree.Entry{Dir: e.Bucket.ID}); err != nil {
			return err
		}
		return e.DeleteBucket()
	})
	return last, err
}
