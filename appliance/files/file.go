package files

import (
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// file is what all the handles of an inode share, in every mount. Its node's lock guards it.
//
// From its first change until it is published a file is dirty. Its bytes and its
// attributes then change only here, and reach S3 together, as one version.
type file struct {
	// version has the file's attributes. The rest of it counts only when the record is gone.
	version *record.Version
	key     string // when it was opened
	bytes

	handles, writers int

	changes     uint64 // how many changes have been made
	published   uint64 // how many of them S3 sees
	saved       uint64 // how many of them a crash would keep
	compacted   uint64 // how many there were when Compact last looked
	author      author
	changers    []changer
	sizeBefore  int64 // the size at the start of the latest change
	overwritten int64 // bytes, since the last look for dead space

	described bool    // version has newer user metadata and tags than the record
	timesSet  bool    // the times were set explicitly, so writing back older mapped pages must not change them
	encrypted bool    // all bytes are under the master key
	storage   storage // of new bytes

	unnamed bool // made by O_TMPFILE, and not yet linked
	gone    bool // it has no name, so it is never published, and saved only for a mount on another machine
}

// author is who last changed a file. A publication is made in their name.
type author struct {
	session *Session
	Caller
}

func (f *file) dirty() bool { return f.changes > f.published }

// over returns the file's version as the mount sees it: the stored record with the open file's changes laid
// over it. stored is nil if the record is gone. The result shares its lists with them. Its size and content
// may be out of date, and must not be used.
func (f *file) over(stored *record.Version) *record.Version {
	switch {
	case stored == nil:
		return f.version
	case !f.dirty():
		return stored
	}
	return merge(stored, f.version, f.described)
}

// merge lays what a mount changed over a record, which S3 may have amended meanwhile.
func merge(stored, own *record.Version, described bool) *record.Version {
	v := *stored
	v.Attributes = own.Attributes
	v.Attributes.Changed = max(v.Attributes.Changed, stored.Attributes.Changed)
	if described {
		v.Metadata, v.Tags = own.Metadata, own.Tags
	}
	return &v
}

// markDirty counts a change to an open file, and queues the file for SaveDrafts. The caller holds n.mu.
func (s *Session) markDirty(n *node, by Caller) {
	f := n.file
	if f.changes == f.saved || f.gone {
		s.mu.Lock()
		s.unsaved[n] = s.holder()
		s.mu.Unlock()
	}
	f.changes++
	f.author = author{s, by}
	if s.config.Remote {
		s.noteChanger(n, by.Call)
	}
}
