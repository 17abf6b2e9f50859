package catalog

import (
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// Move renames a file within the bucket, replacing the file at to. It keeps its
// inode and moves no data. In a versioned bucket to gets a new version and from
// a delete marker. The places must differ, and not be links to one inode unless
// it is meant that from's name goes.
func (e *Edit) Move(from, to *Place) error {
	e.moving = from.Inode()
	err := e.move(from, to)
	if e.moving = 0; err != nil {
		return err
	}
	return e.moved(to)
}

func (e *Edit) move(from, to *Place) error {
	if from.Version.Unpublished {
		return e.moveUnpublished(from, to)
	}
	// The bytes may be readable under the new key, as they would be after a copy.
	if err := e.Authorize(policy.GetObject, from.Key, from.Version); err != nil {
		return err
	}
	if err := e.checkRemove(from); err != nil {
		return err
	}
	if err := CheckWrite(e.Actor, e.Bucket, to); err != nil {
		return err
	}
	if e.Bucket.Versioned() || e.Bucket.Compliance.Enabled {
		return e.moveAsCopy(from, to)
	}
	if to.Version != nil {
		if err := e.evict(to); err != nil {
			return err
		}
	}
	v := from.Version.Clone()
	if v.Inode == to.Inode() {
		v.Links--
	}
	v.Attributes.Changed, v.Replication = e.Now, e.initialReplication()
	if err := e.removed(CauseDelete, from.Key, from.Version); err != nil {
		return err
	}
	if err := e.observe(CauseCopy, to.Key, v); err != nil {
		return err
	}
	return e.moveEntry(from, to, tree.Entry{Version: v})
}

// moveEntry puts the entry at to, and only then empties from, so that no directory which they share is
// pruned.
func (e *Edit) moveEntry(from, to *Place, entry tree.Entry) error {
	if err := e.Set(&to.Slot, entry); err != nil {
		return err
	}
	return e.vacate(from)
}

func (e *Edit) moveAsCopy(from, to *Place) error {
	if from.Version.Links > 1 {
		return errNotAtomic()
	}
	old := from.Version
	v, err := e.Duplicate(old)
	if err != nil {
		return err
	}
	if v.Attributes.Mode == 0 && v.Attributes.Modified == 0 {
		v.Attributes.Modified = old.Written
	}
	v.Attributes.Changed, v.Retention, v.LegalHold = e.Now, record.Retention{}, record.HoldUnset
	if err := e.publish(to, v, CauseCopy); err != nil {
		return err
	}
	_, err = e.Remove(from)
	return err
}

// moveUnpublished moves a file that S3 doesn't see, so to S3 it only deletes what it replaces.
func (e *Edit) moveUnpublished(from, to *Place) error {
	if err := CheckWrite(e.Actor, e.Bucket, to); err != nil {
		return err
	}
	if to.Current() != nil {
		if _, err := e.Remove(to); err != nil {
			return err
		}
		fresh, err := Find(e.Tx, e.Bucket, to.Key) // its directory may have been pruned
		if err != nil {
			return err
		}
		*to = *fresh
	} else if to.Exists() {
		if err := e.evict(to); err != nil {
			return err
		}
	}
	return e.moveEntry(from, to, from.Entry)
}

func errNotAtomic() error {
	return fault.New(fault.CrossDevice, "in a bucket with history, guards or observers, keys move one by one")
}

// MoveDirectory moves the directory at from, with all below it, to a place that
// is empty or holds an empty directory. Both names end in a slash.
func (e *Edit) MoveDirectory(from, to *Place) error {
	if err := e.checkAtomicMove(from, to); err != nil {
		return err
	}
	if to.Exists() {
		if err := e.removeEmptyDirectory(to); err != nil {
			return err
		}
	}
	return e.moveEntry(from, to, from.Entry)
}

// removeEmptyDirectory removes the directory at a place, which holds at most its own object.
// The directory above stays even if it is left empty.
func (e *Edit) removeEmptyDirectory(p *Place) error {
	d, err := tree.Directory(e.Tx, p.Dir)
	if err != nil {
		return err
	}
	self := tree.Slot{In: d.ID}
	if self.Entry, err = tree.Lookup(e.Tx, d.ID, ""); err != nil {
		return err
	}
	if d.Children > 1 || !self.Exists() {
		return fault.New(fault.NotEmpty, "the directory is not empty")
	}
	if err := e.release(self.Version); err != nil {
		return err
	}
	if err := e.Set(&self, tree.Entry{}); err != nil {
		return err
	}
	e.DeleteDirectory(d.ID)
	p.Listed = false
	if err := e.Set(&p.Slot, tree.Entry{}); err != nil {
		return err
	}
	return e.chargePending()
}

// checkAtomicMove returns an error unless the entry at from can be moved, with all below it, in one step.
func (e *Edit) checkAtomicMove(from, to *Place) error {
	if Guarded(e.Actor, e.Bucket) {
		return errNotAtomic()
	}
	if from.Dir == 0 {
		return nil
	}
	inside, err := tree.Contains(e.Tx, from.Dir, to.In)
	if inside {
		return fault.New(fault.InvalidArgument, "a directory can't move into itself")
	}
	return err
}

// Exchange swaps two entries. If only one is a directory, each takes the other's
// name with the slash added or dropped, and fault.Exists says that is taken.
func (e *Edit) Exchange(a, b *Place) error {
	moves := [2]struct {
		entry tree.Entry
		to    *Place
	}{{a.Entry, b}, {b.Entry, a}}
	for _, pair := range [2][2]*Place{{a, b}, {b, a}} {
		if err := e.checkAtomicMove(pair[0], pair[1]); err != nil {
			return err
		}
	}
	for _, move := range moves {
		if err := e.Set(&move.to.Slot, tree.Entry{}); err != nil {
			return err
		}
	}
	for _, move := range moves {
		if err := e.renameForKind(move.to, move.entry.Dir != 0); err != nil {
			return err
		}
		if move.entry.Version != nil {
			move.entry.Version.Attributes.Changed = e.Now
		}
		if err := e.Set(&move.to.Slot, move.entry); err != nil {
			return err
		}
		if err := e.moved(move.to); err != nil {
			return err
		}
	}
	return nil
}

// renameForKind gives an empty place's name a final slash if it is to hold a directory, and removes the
// slash otherwise.
func (e *Edit) renameForKind(p *Place, directory bool) error {
	p.Key, p.Name = strings.TrimSuffix(p.Key, "/"), strings.TrimSuffix(p.Name, "/")
	if directory {
		p.Key, p.Name = p.Key+"/", p.Name+"/"
	}
	other, err := tree.Lookup(e.Tx, p.In, p.Name)
	if other.Exists() || p.Name == "" {
		return fault.New(fault.Exists, "a file and a directory share the name")
	}
	return err
}

// Link gives the published file at from one more name, at an empty place.
func (e *Edit) Link(from, to *Place) error {
	switch {
	case Guarded(e.Actor, e.Bucket):
		return errLinked()
	case to.Exists():
		return fault.New(fault.Exists, "the name is taken")
	case from.Version.Links >= MaxLinks:
		return fault.Newf(fault.TooManyLinks, "a file has at most %d names", MaxLinks)
	}
	v := from.Version.Clone()
	v.Links, v.Attributes.Changed = max(v.Links, 1)+1, e.Now
	for _, p := range [...]*Place{from, to} {
		if err := e.Set(&p.Slot, tree.Entry{Version: v}); err != nil {
			return err
		}
	}
	return e.charge(Usage{Objects: 1})
}
