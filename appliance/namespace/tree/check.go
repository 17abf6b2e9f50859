package tree

import (
	"cmp"
	"encoding/binary"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Checker verifies the shape and the counts of all trees.
type Checker struct {
	Tx     *store.Tx
	Report fsck.Report
	// Root is called with each tree's root.
	Root func(*record.Directory)
	// Version is called with each entry that is a version. first is false for
	// all but one of a linked version's names.
	Version func(root record.ID, key string, v *record.Version, first bool) error

	names map[record.ID]uint32 // of each linked version
}

// Run reads every directory, entry and linked version. It fails only if it can't go on.
func (c *Checker) Run() error {
	c.names = map[record.ID]uint32{}
	if err := c.eachID(table.Directories, c.directory); err != nil {
		return err
	}
	if err := c.eachID(table.Entries, c.holder); err != nil {
		return err
	}
	return c.eachID(table.Inodes, c.links)
}

// eachID calls check once with each id that a table's keys start with.
func (c *Checker) eachID(t table.Table, check func(record.ID) error) error {
	cursor := c.Tx.Scan(t.Key(), table.End(t.Key()))
	defer cursor.Close()
	for cursor.Next() {
		id := binary.BigEndian.Uint64(cursor.Key()[1:])
		switch err := check(record.ID(id)); {
		case fault.CodeOf(err) == fault.Damaged || fault.CodeOf(err) == fault.Stale:
			c.Report.Problem("inode %d: %w", id, err)
		case err != nil:
			return err
		}
		if t == table.Entries {
			cursor.Seek(t.Key(id + 1))
		}
	}
	return cursor.Err()
}

// holder checks that entries lie in a directory that exists.
func (c *Checker) holder(id record.ID) error {
	_, err := Directory(c.Tx, id)
	return err
}

func (c *Checker) links(id record.ID) error {
	v, err := Linked(c.Tx, id)
	if names := c.names[id]; err == nil && v.Links != names {
		stage := fsck.Counts
		if names < v.Links { // a name may only be out of reach
			stage = fsck.Release
		}
		c.Report.Fixable(stage, func(tx *store.Tx) error { return relink(tx, id, names) }, "inode %d counts %d names and has %d", id, v.Links, names)
	}
	return err
}

func (c *Checker) directory(id record.ID) error {
	d, err := Directory(c.Tx, id)
	if err != nil {
		return err
	}
	prefix, root, err := Path(c.Tx, id)
	if err != nil {
		return err
	}
	where := root.Name + "/" + prefix
	var own Entry
	if d.Parent == 0 {
		c.Root(d)
	} else if own, err = Lookup(c.Tx, d.Parent, d.Name); err != nil {
		return err
	} else if own.Dir != id {
		c.Report.Fixable(fsck.Orphans, func(tx *store.Tx) error { return reattach(tx, id) }, "no entry names the directory %q", where)
	}

	var found record.Directory
	var failed error
	err = Children(c.Tx, id, "", func(name string, e Entry) bool {
		found.Children++
		found.Subdirectories += one(e.Dir != 0)
		found.Listed += one(e.visible())
		switch {
		case e.Version != nil:
			failed = c.version(root.ID, prefix+name, e.Version)
		case e.Dir == 0:
			failed = c.unreadable(id, name, where)
		default:
			c.subdirectory(id, name, e.Dir, where)
		}
		return failed == nil
	})
	if err := cmp.Or(failed, err); err != nil {
		return err
	}
	fix := func(tx *store.Tx) error { return recount(tx, id, found) }
	switch {
	case found.Children != d.Children || found.Subdirectories != d.Subdirectories || found.Listed != d.Listed:
		c.Report.Fixable(fsck.Directories, fix, "the directory %q counts %d entries, %d directories and %d listed, and has %d, %d and %d",
			where, d.Children, d.Subdirectories, d.Listed, found.Children, found.Subdirectories, found.Listed)
	case d.Parent != 0 && (own.Listed != (d.Listed > 0) || d.Children == 0):
		c.Report.Fixable(fsck.Directories, fix, "the directory %q is empty, or disagrees with its entry", where)
	}
	return nil
}

// unreadable reports a damaged entry. One that only names an inode that is gone holds nothing, and can go too.
func (c *Checker) unreadable(in record.ID, name, where string) error {
	value, err := c.Tx.Get(entryKey(in, name))
	if err != nil {
		return err
	}
	if r := wire.NewReader(value); r.Byte() == kindLink {
		if v, err := Linked(c.Tx, record.ID(r.Uint())); v == nil && err == nil {
			c.Report.Fixable(fsck.Entries, func(tx *store.Tx) error {
				tx.Delete(entryKey(in, name))
				return nil
			}, "the entry %q names a file that is gone", where+name)
			return nil
		}
	}
	c.Report.Problem("the entry %q is damaged", where+name)
	return nil
}

func (c *Checker) subdirectory(in record.ID, name string, id record.ID, where string) {
	child, err := Directory(c.Tx, id)
	if fault.CodeOf(err) == fault.Stale || err == nil && (child.Parent != in || child.Name != name) {
		c.Report.Fixable(fsck.Entries, func(tx *store.Tx) error { return redirect(tx, in, name, id) },
			"the entry %q names a directory that is missing or elsewhere", where+name)
	}
}

func (c *Checker) version(root record.ID, key string, v *record.Version) error {
	if v.Links > 0 {
		c.names[v.Inode]++
	}
	return c.Version(root, key, v, v.Links == 0 || c.names[v.Inode] == 1)
}
