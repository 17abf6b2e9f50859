package files

import (
	"errors"
	"syscall"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// OpenOptions say how a file is opened.
type OpenOptions struct {
	Caller
	Read, Write, Truncate bool
	DropPrivileges        bool // truncating clears the set-user-ID and set-group-ID bits
	// Held, if it is a handle of the same file, lets the file be opened even
	// though it has been replaced since.
	Held File
	// Reopen is for a handle that a mount on another machine had before its connection
	// broke. The file may have lost its name since. Wrote says that it was changed through that handle.
	Reopen, Wrote bool
}

// Open opens a regular file. Access is checked here, and again only when the file is published.
func (s *Session) Open(id Inode, o OpenOptions) (*Handle, error) {
	n, err := s.node(id)
	if err != nil {
		return nil, err
	}
	if n.directory {
		return nil, fault.IsDirectory
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	event := newAuditEvent(audit.Get, "open", o.Caller, n)
	h, err := s.open(n, o, &event)
	if !o.Read {
		event.kind = audit.Put
	}
	if errors.Is(err, fault.Stale) || err == nil && !o.Read {
		return h, err
	}
	return h, s.logEvent(&event, err)
}

// open is for a caller that holds n.mu.
func (s *Session) open(n *node, o OpenOptions, event *auditEvent) (*Handle, error) {
	if o.Write = o.Write || o.Truncate; o.Write {
		if err := s.checkWritable(n); err != nil {
			return nil, err
		}
	}
	if s.remote != nil {
		defer s.expectHandle(n)()
	}
	var held bytes
	var how storage
	var touch bool
	generation := s.config.Protection.Generation()
	err := s.view(func(tx *store.Tx) error {
		held.release()
		b, err := s.bucketOf(tx, n)
		if err != nil {
			return err
		}
		if err := s.admit(tx, b, n, o, event); err != nil {
			return err
		}
		if o.Write {
			if how, err = s.storageAtOpen(generation, b, event.key, n.pending(event.version)); err != nil {
				return err
			}
		}
		touch = o.Read && s.catalog.TouchDue(b, event.version)
		if n.file == nil {
			held, err = s.bytesOf(tx, b, event.key, event.version)
		}
		return err
	})
	if err != nil {
		held.release()
		return nil, err
	}
	if n.file == nil {
		n.file = s.newFile(event.key, event.version, held)
		s.noteFragmented(n, event.version.Content)
	}
	if touch {
		s.noteAccess(n)
	}
	h := s.newHandle(n, o, how)
	if o.Wrote {
		h.wrote = n.file.changes
	}
	if o.Truncate {
		if err := h.truncate(0, WriteOptions{Caller: o.Caller, DropPrivileges: o.DropPrivileges}); err != nil {
			return nil, errors.Join(err, h.close())
		}
		h.wrote = 0 // a shell closes a duplicate before it writes, and that must not publish an empty file
	}
	return h, nil
}

// noteAccess tells ILM that a file is in use. The open doesn't fail with it.
func (s *Session) noteAccess(n *node) {
	if n.past != nil {
		return
	}
	err := s.editUnannounced(n, func(e *catalog.Edit, p *catalog.Place) error { return e.Touch(p, p.Version) })
	if err != nil && fault.CodeOf(err) == fault.Internal {
		s.config.Log.Warn("the last access time was not saved", "bucket", n.bucket.name, "inode", n.id, "error", err)
	}
}

// admit decides whether a file may be opened, and notes its version in d.
func (s *Session) admit(tx *store.Tx, b *catalog.Bucket, n *node, o OpenOptions, event *auditEvent) error {
	p, read, err := s.readablePlace(tx, n)
	held, _ := o.Held.(*Handle)
	if f := n.file; errors.Is(err, fault.Stale) && f != nil && (f.unnamed || o.Reopen || s.mayOpenRemoved(n) || held != nil && held.node == n) {
		p, err = &catalog.Place{Key: f.key}, nil
		p.Version = f.version
	}
	if err != nil {
		return err
	}
	event.setTarget(p)
	if o.Read {
		if err := s.actor.Authorize(read, b, p.Key, p.Version); err != nil {
			return err
		}
	}
	if p.Version.Encryption.Cipher == record.CustomerKey {
		return fault.New(fault.KeyRequired, "the object is encrypted with a customer's key")
	}
	if !o.Write {
		return nil
	}
	if mode := p.Version.Attributes.Mode; mode != 0 && !isType(mode, syscall.S_IFREG) {
		return fault.New(fault.InvalidArgument, "only a regular file can be written")
	}
	return catalog.CheckRewrite(s.actor, b, p)
}

// mayOpenRemoved reports whether a file that a mount has unlinked can be opened again, as through /proc.
// A kernel on another machine may only be late in dropping the name, unless it has removed that itself.
func (s *Session) mayOpenRemoved(n *node) bool {
	by := n.removedBy.Load()
	return by == s.id || by != 0 && s.remote == nil
}

// readablePlace is placeOf that also serves .asof, with the permission that reading needs.
func (s *Session) readablePlace(tx *store.Tx, n *node) (p *catalog.Place, read policy.Action, err error) {
	if n.past == nil {
		p, err = s.placeOf(tx, n)
		return p, policy.GetObject, err
	}
	p = &catalog.Place{Key: n.past.key}
	if p.Version, err = s.pastVersion(tx, n); err == nil && p.Version == nil {
		err = errStale()
	}
	return p, policy.GetObjectVersion, err
}

func (s *Session) newFile(key string, v *record.Version, held bytes) *file {
	own := *v
	own.Attributes = s.fileAttributes(v)
	return &file{key: key, version: &own, bytes: held, encrypted: v.Encryption.Cipher == record.MasterKey}
}

// newHandle adds a handle to n.file. If it is for writing, how says how new bytes are stored. The caller
// holds n.mu.
func (s *Session) newHandle(n *node, o OpenOptions, how storage) *Handle {
	f := n.file
	if f.handles++; f.handles == 1 || s.remote != nil {
		s.mu.Lock()
		if f.handles == 1 {
			s.hold(n)
		}
		if s.remote != nil {
			n.remoteHandles++
		}
		s.mu.Unlock()
	}
	if o.Write {
		f.writers++
		f.store(how)
	}
	s.weigh(n)
	return &Handle{session: s, node: n, id: s.serial.Add(1), opener: o.Caller, write: o.Write}
}

// Readlink returns a symbolic link's target.
func (s *Session) Readlink(id Inode) ([]byte, error) {
	n, err := s.node(id)
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	h, err := s.open(n, OpenOptions{Read: true}, new(auditEvent))
	if err != nil {
		return nil, err
	}
	target := make([]byte, min(n.file.size(), maxTargetBytes))
	if !isType(n.file.version.Attributes.Mode, syscall.S_IFLNK) {
		err = fault.New(fault.InvalidArgument, "the file is not a symbolic link")
	} else {
		_, err = n.file.readAt(target, 0)
	}
	return target, errors.Join(err, h.close())
}
