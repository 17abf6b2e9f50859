package files

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	permissionBits = 0o7777
	directoryBytes = 4096 // the size that a directory shows
)

// Attr is what stat shows.
type Attr struct {
	Inode           Inode
	Mode            uint32
	Links           uint32
	UID, GID        uint32
	Device          uint32
	Size, Allocated int64

	Accessed, Modified, Changed record.Time

	// Plain says that it has no extended attributes but those in the namespace "user".
	Plain bool

	// Uncacheable is set if the attributes may change without a notice to this kernel, so it must not cache
	// them.
	Uncacheable bool
	// Lease, if it is set, bounds how long the kernel may trust the attributes and the name.
	Lease Optional[time.Duration]
}

func isType(mode, kind uint32) bool { return mode&syscall.S_IFMT == kind }

// fileAttributes returns a version's attributes, with the mount's defaults for one that S3 wrote.
func (s *Session) fileAttributes(v *record.Version) record.Attributes {
	a := v.Attributes
	if a.Mode == 0 {
		a.Mode, a.UID, a.GID = syscall.S_IFREG|s.scope.FileMode, s.scope.UID, s.scope.GID
		a.Accessed, a.Modified, a.Changed = cmp.Or(a.Accessed, v.Written), cmp.Or(a.Modified, v.Written), cmp.Or(a.Changed, v.Written)
	}
	return a
}

func (s *Session) directoryAttributes(a record.Attributes) record.Attributes {
	if a.Mode == 0 {
		a.Mode, a.UID, a.GID = syscall.S_IFDIR|s.scope.DirMode, s.scope.UID, s.scope.GID
	}
	return a
}

func newAttr(id Inode, a record.Attributes) Attr {
	return Attr{
		Inode: id, Mode: a.Mode, UID: a.UID, GID: a.GID, Device: a.Device,
		Accessed: a.Accessed, Modified: a.Modified, Changed: a.Changed, Plain: len(a.Extended) == 0,
	}
}

func (s *Session) versionAttr(v *record.Version) Attr {
	attr := newAttr(v.Inode, s.fileAttributes(v))
	attr.Links, attr.Size, attr.Allocated = max(v.Links, 1), v.Size, v.Content.Allocated()
	if v.Remote.Only { // programs take a file without blocks for one hole
		attr.Allocated = v.Size
	}
	return attr
}

func (s *Session) directoryAttr(d *record.Directory) Attr {
	attr := newAttr(d.ID, s.directoryAttributes(d.Attributes))
	attr.Links, attr.Size = uint32(min(2+d.Subdirectories, 1<<31)), directoryBytes
	return attr
}

// fileAttr returns the attributes of a file whose record is stored, or nil if it
// is gone but still open. The caller holds n.mu.
func (s *Session) fileAttr(n *node, stored *record.Version) Attr {
	f := n.file
	if f == nil {
		return s.versionAttr(stored)
	}
	attr := s.versionAttr(f.over(stored))
	if stored == nil {
		attr.Links = 0
	}
	if f.draft != nil {
		attr.Size, attr.Allocated = f.draft.Size(), f.draft.Allocated()
	}
	return attr
}

// Stat returns an inode's attributes.
func (s *Session) Stat(id Inode) (Attr, error) {
	n, err := s.node(id)
	if err != nil {
		return Attr{}, err
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	attr, err := s.stat(n)
	if last := n.lastAttr.Load(); last != nil && errors.Is(err, fault.Stale) {
		return *last, nil
	}
	attr.Uncacheable = n.past != nil
	return attr, err
}

// stat is for a caller that holds n.mu.
func (s *Session) stat(n *node) (attr Attr, err error) {
	err = s.view(func(tx *store.Tx) error {
		if n.directory {
			d, err := s.directoryOf(tx, n)
			if err == nil {
				attr = s.directoryAttr(d)
			}
			return err
		}
		stored, err := s.versionOf(tx, n)
		if err == nil {
			attr = s.fileAttr(n, stored)
		}
		return err
	})
	return attr, err
}

// directoryOf returns a directory's record, or what stands in for it.
func (s *Session) directoryOf(tx *store.Tx, n *node) (*record.Directory, error) {
	switch {
	case n.past != nil:
		return s.pastDirectory(tx, n)
	case n.id != tenantRoot:
		return tree.Directory(tx, n.id)
	}
	buckets, err := s.catalog.Buckets(tx, s.scope.Tenant)
	changed := s.started
	for _, b := range buckets {
		changed = max(changed, b.Created)
	}
	return &record.Directory{
		Subdirectories: int64(len(buckets)),
		Attributes:     record.Attributes{Accessed: changed, Modified: changed, Changed: changed},
	}, err
}

// versionOf returns a file's record. That of a file that is gone is nil while
// the file is open, and fault.Stale afterwards. The caller holds n.mu.
func (s *Session) versionOf(tx *store.Tx, n *node) (v *record.Version, err error) {
	if n.past != nil {
		v, err = s.pastVersion(tx, n)
	} else {
		var slot tree.Slot
		slot, err = slotOf(tx, n.id, s.locationOf(n))
		v = slot.Version
	}
	if err == nil && v == nil && n.file == nil {
		err = errStale()
	}
	return v, err
}
