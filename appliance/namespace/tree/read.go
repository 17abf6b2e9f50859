package tree

import (
	"bytes"
	"math"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Lookup returns the entry with the name, which is zero if there is none.
func Lookup(tx *store.Tx, dir record.ID, name string) (Entry, error) {
	value, err := tx.Get(entryKey(dir, name))
	if value == nil {
		return Entry{}, err
	}
	return decodeEntry(tx, value)
}

// Directory returns a directory's record, or fault.Stale if it is gone.
func Directory(tx *store.Tx, id record.ID) (*record.Directory, error) {
	raw, err := tx.Get(table.Directories.Key(uint64(id)))
	if err != nil {
		return nil, err
	}
	if raw == nil {
		return nil, fault.New(fault.Stale, "the directory no longer exists")
	}
	d, err := record.DecodeDirectory(id, raw)
	if err != nil {
		return nil, damaged(err)
	}
	return d, nil
}

// Linked returns a version from the inode table, or nil if it isn't there.
func Linked(tx *store.Tx, inode record.ID) (*record.Version, error) {
	raw, err := tx.Get(table.Inodes.Key(uint64(inode)))
	if raw == nil {
		return nil, err
	}
	v, err := record.DecodeVersion(raw)
	if err != nil {
		return nil, damaged(err)
	}
	return v, nil
}

// Slot is the place of a key, whether or not anything is there.
type Slot struct {
	// In is the deepest directory on the way that exists. It is zero for a
	// version that was reached through the inode table, by no name.
	In      record.ID
	Missing string // the directories between In and Name that don't exist, as "a/b/"
	Name    string
	Entry
}

// Find returns the slot of a key in the tree at root.
func Find(tx *store.Tx, root record.ID, key string) (Slot, error) {
	cut := strings.LastIndexByte(key, '/') + 1
	slot := Slot{In: root, Missing: key[:cut], Name: key[cut:]}
	for slot.Missing != "" {
		name := firstName(slot.Missing)
		entry, err := Lookup(tx, slot.In, name)
		if entry.Dir == 0 {
			return slot, err
		}
		slot.In, slot.Missing = entry.Dir, slot.Missing[len(name):]
	}
	var err error
	slot.Entry, err = Lookup(tx, slot.In, slot.Name)
	return slot, err
}

// firstName returns path up to and with its first slash, or all of it.
func firstName(path string) string {
	if i := strings.IndexByte(path, '/'); i >= 0 {
		return path[:i+1]
	}
	return path
}

// Path returns the prefix that the keys in a directory share, and the root of its tree.
func Path(tx *store.Tx, dir record.ID) (prefix string, root *record.Directory, err error) {
	return PathWithin(tx, dir, math.MaxInt)
}

// PathWithin is Path that fails, and stops reading, if the prefix has more than limit bytes.
func PathWithin(tx *store.Tx, dir record.ID, limit int) (prefix string, root *record.Directory, err error) {
	var names []string
	length := 0
	for {
		d, err := Directory(tx, dir)
		if err != nil {
			return "", nil, err
		}
		if d.Parent == 0 {
			slices.Reverse(names)
			return strings.Join(names, ""), d, nil
		}
		if length += len(d.Name); length > limit {
			return "", nil, fault.Newf(fault.NameTooLong, "the directory's path has more than %d bytes: move it further up", limit)
		}
		names, dir = append(names, d.Name), d.Parent
	}
}

// Contains reports whether dir is ancestor or lies below it.
func Contains(tx *store.Tx, ancestor, dir record.ID) (bool, error) {
	for dir != 0 && dir != ancestor {
		d, err := Directory(tx, dir)
		if err != nil {
			return false, err
		}
		dir = d.Parent
	}
	return dir != 0, nil
}

// Children calls visit, until it returns false, with each entry of a directory
// whose name is from or later, in order. Damaged entries are passed as zero.
func Children(tx *store.Tx, dir record.ID, from string, visit func(name string, e Entry) bool) error {
	cursor := tx.Scan(entryKey(dir, from), table.Entries.Key(uint64(dir)+1))
	defer cursor.Close()
	for cursor.Next() {
		entry, err := decodeEntry(tx, bytes.Clone(cursor.Value()))
		if err != nil && fault.CodeOf(err) != fault.Damaged {
			return err
		}
		if !visit(string(cursor.Key()[entryKeyPrefix:]), entry) {
			break
		}
	}
	return cursor.Err()
}
