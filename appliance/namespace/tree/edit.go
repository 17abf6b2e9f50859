package tree

import (
	"cmp"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Change says that a name in a directory now stands for something else, or that
// what it stands for has changed. The directory's own attributes may have too.
type Change struct {
	Dir   record.ID // zero if a bucket came or went, or the inode was reached by no name
	Name  string
	Inode record.ID // what the name stood for until now; zero if nothing
	Kept  bool      // the name still stands for that inode
}

// Editor changes the tree in one transaction, and keeps the counts true.
type Editor struct {
	Tx      *store.Tx
	Now     record.Time
	Changes []Change
	// NextDirectory, unless it is zero, is an unused id that the next new directory takes.
	NextDirectory record.ID
	// Modified, unless it is zero, is the time that a directory gets in place of Now when its entries change.
	Modified record.Time
}

// NewDirectory returns a directory that has no entries and no owner of its own.
func (e *Editor) NewDirectory(parent record.ID, name string) *record.Directory {
	id := e.NextDirectory
	if e.NextDirectory = 0; id == 0 {
		id = record.ID(e.Tx.NewID())
	}
	d := &record.Directory{
		ID: id, Parent: parent, Name: name,
		Attributes: record.Attributes{Accessed: e.Now, Modified: e.Now, Changed: e.Now},
	}
	e.PutDirectory(d)
	return d
}

// PutDirectory stores a directory's record. It must have been read since the
// transaction last changed any of the directory's entries.
func (e *Editor) PutDirectory(d *record.Directory) {
	e.Tx.Adopt(table.Directories.Key(uint64(d.ID)), d.Encode())
}

// DeleteDirectory removes the record of a directory that no entry names.
func (e *Editor) DeleteDirectory(id record.ID) { e.Tx.Delete(table.Directories.Key(uint64(id))) }

// PutLinked stores a version in the inode table, or removes it from there once its Links is zero.
func (e *Editor) PutLinked(v *record.Version) {
	if key := table.Inodes.Key(uint64(v.Inode)); v.Links > 0 {
		e.Tx.Adopt(key, v.Append(make([]byte, 0, v.SizeHint())))
	} else {
		e.Tx.Delete(key)
	}
}

// Set puts an entry, or nothing, in a slot, and brings the slot up to date. It
// makes the missing directories. It removes none: see Prune. It neither counts
// links nor frees what the slot held.
func (e *Editor) Set(slot *Slot, entry Entry) error {
	for slot.Missing != "" && entry.Exists() {
		name := firstName(slot.Missing)
		d := e.NewDirectory(slot.In, name)
		if err := e.replace(slot.In, name, Entry{}, Entry{Dir: d.ID}); err != nil {
			return err
		}
		slot.In, slot.Missing = d.ID, slot.Missing[len(name):]
	}
	old := slot.Entry
	slot.Entry = entry
	if entry.Version != nil && entry.Version.Links > 0 {
		e.PutLinked(entry.Version)
	}
	if slot.In == 0 {
		e.Changes = append(e.Changes, Change{Inode: old.Inode()})
		return nil
	}
	if entry.Dir != 0 {
		if err := e.adopt(entry.Dir, slot); err != nil {
			return err
		}
	}
	return e.replace(slot.In, slot.Name, old, entry)
}

// adopt points a directory that has moved at its new place.
func (e *Editor) adopt(dir record.ID, slot *Slot) error {
	d, err := Directory(e.Tx, dir)
	if err != nil {
		return err
	}
	d.Parent, d.Name, d.Attributes.Changed = slot.In, slot.Name, e.Now
	e.PutDirectory(d)
	return nil
}

// Prune removes a directory if it is empty, and then each ancestor that this
// empties. A root stays.
func (e *Editor) Prune(dir record.ID) error {
	for {
		d, err := Directory(e.Tx, dir)
		if err != nil || d.Children > 0 || d.Parent == 0 {
			return err
		}
		e.DeleteDirectory(dir)
		if err := e.replace(d.Parent, d.Name, Entry{Dir: dir}, Entry{}); err != nil {
			return err
		}
		dir = d.Parent
	}
}

// replace writes an entry, then follows a change in what S3 sees up the tree.
func (e *Editor) replace(dir record.ID, name string, old, entry Entry) error {
	if !old.Exists() && !entry.Exists() {
		return nil
	}
	e.Changes = append(e.Changes, Change{dir, name, old.Inode(), old.Inode() == entry.Inode()})
	for {
		if entry.Exists() {
			e.Tx.Adopt(entryKey(dir, name), entry.encode())
		} else {
			e.Tx.Delete(entryKey(dir, name))
		}
		if old.Inode() == entry.Inode() && old.visible() == entry.visible() {
			return nil
		}
		d, err := Directory(e.Tx, dir)
		if err != nil {
			return err
		}
		wasListed := d.Listed > 0
		e.recount(d, name, old, entry)
		if d.Parent == 0 || wasListed == (d.Listed > 0) {
			return nil
		}
		old, entry = Entry{Dir: dir, Listed: wasListed}, Entry{Dir: dir, Listed: !wasListed}
		dir, name = d.Parent, d.Name
	}
}

func (e *Editor) recount(d *record.Directory, name string, old, entry Entry) {
	d.Children += one(entry.Exists()) - one(old.Exists())
	d.Subdirectories += one(entry.Dir != 0) - one(old.Dir != 0)
	d.Listed += one(entry.visible()) - one(old.visible())
	// The empty name is no file to POSIX, so it doesn't modify the directory.
	if name != "" && old.Inode() != entry.Inode() {
		d.Attributes.Modified, d.Attributes.Changed = cmp.Or(e.Modified, e.Now), e.Now
	}
	e.PutDirectory(d)
}

func one(counts bool) int64 {
	if counts {
		return 1
	}
	return 0
}
