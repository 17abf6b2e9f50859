package files

import (
	"errors"
	"slices"
	"syscall"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/files/posixacl"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Optional is a value that may be left as it is.
type Optional[T any] struct {
	Value T
	Set   bool
}

// To returns an Optional that is set.
func To[T any](value T) Optional[T] { return Optional[T]{value, true} }

// Assign stores the value in a field, if it is set.
func (o Optional[T]) Assign(field *T) {
	if o.Set {
		*field = o.Value
	}
}

// Update is a change of attributes. The kernel has checked that the caller may make it.
type Update struct {
	Caller
	Mode, UID, GID     Optional[uint32]
	Size               Optional[int64]
	Accessed, Modified Optional[record.Time]
	DropPrivileges     bool
	Through            File // of ftruncate(2)
	Wait               Wait // as in WriteOptions
}

func (u *Update) applyTo(v *record.Version) error {
	a := &v.Attributes
	if u.DropPrivileges && !isType(a.Mode, syscall.S_IFDIR) {
		a.Mode = withoutPrivileges(a.Mode)
	}
	if u.Mode.Set {
		a.Mode = a.Mode&^permissionBits | u.Mode.Value&permissionBits
		if acl, found := aclOf(*a, posixacl.AccessName); found {
			setAccessACL(a, acl.WithPermissions(a.Mode))
		}
	}
	u.UID.Assign(&a.UID)
	u.GID.Assign(&a.GID)
	u.Accessed.Assign(&a.Accessed)
	u.Modified.Assign(&a.Modified)
	return nil
}

// Update changes an inode's attributes and returns them.
func (s *Session) Update(id Inode, u Update) (Attr, error) {
	n, err := s.node(id)
	if err != nil {
		return Attr{}, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if u.Size.Set {
		return s.resize(n, &u)
	}
	return s.update(n, &u)
}

func (s *Session) update(n *node, u *Update) (Attr, error) {
	event := newAuditEvent(audit.Update, "setattr", u.Caller, n)
	attr, err := s.amend(n, &event, u.applyTo)
	if err == nil && n.file != nil && u.Modified.Set && !u.Size.Set {
		n.file.timesSet = true
	}
	return attr, err
}

// resize opens the file for truncate(2), which is then published as any other writer's change.
func (s *Session) resize(n *node, u *Update) (attr Attr, err error) {
	h, _ := u.Through.(*Handle)
	if n.directory {
		return attr, fault.IsDirectory
	}
	if h == nil || h.node != n || h.closed || !h.write {
		event := newAuditEvent(audit.Put, "truncate", u.Caller, n)
		if h, err = s.open(n, OpenOptions{Caller: u.Caller, Write: true}, &event); errors.Is(err, fault.Stale) {
			return attr, err
		} else if err != nil {
			return attr, s.logEvent(&event, err)
		}
		defer func() { err = errors.Join(err, h.close()) }()
	}
	if err := h.truncate(u.Size.Value, WriteOptions{Caller: u.Caller, Wait: u.Wait}); err != nil {
		return attr, err
	}
	return s.update(n, u)
}

// amend lets change alter an inode's attributes, user metadata and tags, in a
// version of its own that has the mount's defaults filled in. It makes no new
// version of the object. The caller holds n.mu.
func (s *Session) amend(n *node, event *auditEvent, change func(*record.Version) error) (attr Attr, err error) {
	if err := s.checkWritable(n); err != nil {
		return attr, err
	}
	defer s.weigh(n)
	if f := n.file; f != nil && (f.dirty() || f.gone) {
		return s.amendDraft(n, event, change)
	}
	var changed *record.Version
	err = s.edit(n, func(e *catalog.Edit) (err error) {
		s.putReceipt(e.Tx, event.by.Call, n.id, true)
		if err := s.traceChange(e, n.id); err != nil {
			return err
		}
		if n.directory {
			attr, err = s.amendDirectory(e, n.id, event, change)
			return err
		}
		p, err := s.placeOf(e.Tx, n)
		if err != nil {
			return err
		}
		event.setTarget(p)
		if changed, err = s.amended(event.by, e.Bucket, p, s.fileAttributes(p.Version), change); err != nil {
			return err
		}
		return e.Amend(p, p.Version, changed, catalog.Amendment{})
	})
	switch {
	case errors.Is(err, fault.Stale) && n.file != nil:
		n.file.gone = true
		return s.amendDraft(n, event, change)
	case err != nil:
	case n.directory:
		s.notifyOthers(s, Notice{Inode: n.id})
	default:
		if n.file != nil {
			n.file.version, n.file.storage.generation = changed, 0
		}
		attr = s.fileAttr(n, changed)
	}
	return attr, s.logEvent(event, err)
}

// amended returns a changed copy of a place's version, if the mount may store it.
func (s *Session) amended(by Caller, b *catalog.Bucket, p *catalog.Place, a record.Attributes, change func(*record.Version) error) (*record.Version, error) {
	old := *p.Version
	old.Attributes = a
	v := old.Clone()
	if err := change(v); err != nil {
		return nil, err
	}
	v.Attributes.Changed = s.timeOf(by)
	action := policy.PutObject
	if !slices.Equal(old.Tags, v.Tags) {
		action = policy.PutObjectTagging
	}
	if err := s.actor.Authorize(action, b, p.Key, p.Version); err != nil {
		return nil, err
	}
	return v, catalog.CheckVersion(b, v)
}

// amendDraft keeps a change with the dirty file, so that it belongs to the next version.
func (s *Session) amendDraft(n *node, event *auditEvent, change func(*record.Version) error) (Attr, error) {
	f := n.file
	var stored, before, changed *record.Version
	err := s.view(func(tx *store.Tx) error {
		b, p, err := s.placeOfOpen(tx, n)
		if err != nil {
			return err
		}
		stored, before = p.Version, f.over(p.Version)
		p.Version = before
		changed, err = s.amended(event.by, b, p, before.Attributes, change)
		return err
	})
	if err != nil {
		return Attr{}, err
	}
	f.described = f.described || !slices.Equal(before.Metadata, changed.Metadata) || !slices.Equal(before.Tags, changed.Tags)
	f.version, f.storage.generation = changed, 0 // ILM may go by metadata and tags
	s.markDirty(n, event.by)
	s.notifyOthers(s, Notice{Inode: n.id})
	return s.fileAttr(n, stored), nil
}

// amendDirectory changes a directory's record and the object that stands for it.
// The object holds the user metadata and tags, and a copy of the attributes for .asof.
func (s *Session) amendDirectory(e *catalog.Edit, id record.ID, event *auditEvent, change func(*record.Version) error) (Attr, error) {
	if err := e.KeepDirectory(id); err != nil {
		return Attr{}, err
	}
	dir, err := tree.Directory(e.Tx, id)
	if err != nil {
		return Attr{}, err
	}
	p, err := s.directoryObject(e.Tx, id)
	if err != nil {
		return Attr{}, err
	}
	event.key = p.Key
	changed, err := s.amended(event.by, e.Bucket, p, s.directoryAttributes(dir.Attributes), change)
	if err != nil {
		return Attr{}, err
	}
	dir.Attributes = changed.Attributes
	e.PutDirectory(dir)
	if id != e.Bucket.ID {
		err = e.Amend(p, p.Version, changed, catalog.Amendment{})
	}
	return s.directoryAttr(dir), err
}

// directoryObject returns the place of the object that stands for a directory,
// with a blank version if there is none.
func (s *Service) directoryObject(tx *store.Tx, id record.ID) (*catalog.Place, error) {
	entry, err := tree.Lookup(tx, id, "")
	if err != nil {
		return nil, err
	}
	if !entry.Exists() {
		entry.Version = &record.Version{Summary: record.Summary{Unpublished: true}}
	}
	return s.place(tx, tree.Slot{In: id, Entry: entry})
}
