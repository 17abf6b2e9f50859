package tree

import (
	"fmt"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// The fixes here change only the shape. The counts are put right afterwards, by recount.

// mergeBatch is how many entries one transaction moves. The next check finds the rest.
const mergeBatch = 200

// reattach gives a directory back the entry that it has lost. If another directory has been made
// under its name, its entries move into that one.
func reattach(tx *store.Tx, id record.ID) error {
	d, err := Directory(tx, id)
	if err != nil {
		return err
	}
	own, err := Lookup(tx, d.Parent, d.Name)
	if err != nil || own.Dir == id {
		return err
	}
	if own.Dir == 0 {
		tx.Adopt(entryKey(d.Parent, d.Name), Entry{Dir: id}.encode())
		return nil
	}
	var names []string
	err = Children(tx, id, "", func(name string, _ Entry) bool {
		names = append(names, name)
		return len(names) < mergeBatch
	})
	for _, name := range names {
		if err != nil || tx.Size() > store.MaxTransactionBytes/4 {
			return err
		}
		err = moveEntry(tx, id, own.Dir, name)
	}
	if err == nil && len(names) < mergeBatch {
		(&Editor{Tx: tx}).DeleteDirectory(id)
	}
	return err
}

// moveEntry moves an entry between directories. A file whose name is taken is kept under another,
// and a directory whose name is taken is left for reattach to merge.
func moveEntry(tx *store.Tx, from, to record.ID, name string) error {
	value, err := tx.Get(entryKey(from, name))
	if err != nil {
		return err
	}
	taken, err := tx.Get(entryKey(to, name))
	if err != nil {
		return err
	}
	tx.Delete(entryKey(from, name))
	if _, entry, _ := split(tx, value); entry.Dir != 0 { // a damaged entry moves as it is
		child, err := Directory(tx, entry.Dir)
		if err != nil {
			return err
		}
		child.Parent = to
		(&Editor{Tx: tx}).PutDirectory(child)
		if taken != nil {
			return nil
		}
	} else if taken != nil {
		name = fmt.Sprintf("%s.recovered-%d", strings.TrimSuffix(name, "/"), from)
	}
	tx.Adopt(entryKey(to, name), value)
	return nil
}

// redirect mends an entry whose directory is missing or has moved away.
func redirect(tx *store.Tx, in record.ID, name string, id record.ID) error {
	e := Editor{Tx: tx}
	child, err := Directory(tx, id)
	switch {
	case fault.CodeOf(err) == fault.Stale: // its entries may still be there
		parent, err := Directory(tx, in)
		if err == nil {
			e.PutDirectory(&record.Directory{ID: id, Parent: in, Name: name, Attributes: parent.Attributes})
		}
		return err
	case err == nil && (child.Parent != in || child.Name != name):
		tx.Delete(entryKey(in, name))
	}
	return err
}

// recount stores a directory's true counts, and makes its entry agree. It removes an empty one.
func recount(tx *store.Tx, id record.ID, found record.Directory) error {
	d, err := Directory(tx, id)
	if err != nil {
		return err
	}
	e := Editor{Tx: tx}
	d.Children, d.Subdirectories, d.Listed = found.Children, found.Subdirectories, found.Listed
	switch {
	case d.Parent == 0:
		e.PutDirectory(d)
	case d.Children == 0:
		e.DeleteDirectory(id)
		tx.Delete(entryKey(d.Parent, d.Name))
	default:
		e.PutDirectory(d)
		tx.Adopt(entryKey(d.Parent, d.Name), Entry{Dir: id, Listed: d.Listed > 0}.encode())
	}
	return nil
}

// relink stores how many names a linked version has.
func relink(tx *store.Tx, inode record.ID, names uint32) error {
	v, err := Linked(tx, inode)
	if v != nil {
		v.Links = names
		(&Editor{Tx: tx}).PutLinked(v)
	}
	return err
}
