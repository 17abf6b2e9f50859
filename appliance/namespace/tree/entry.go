// Package tree keeps live objects as a tree of directories.
//
// An entry's key is (directory id, name), and a directory's name ends in a
// slash. A depth-first walk is therefore S3's byte order, "a", "a/" and "a/b"
// coexist, and moving a directory changes one entry. The object "a/" is the
// entry with the empty name in the directory "a/".
//
// The package knows the tree's shape and counts. What may change, and what a
// change costs or causes, is catalog's concern.
package tree

import (
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Entry is what a name in a directory stands for: a directory, a version, or,
// as the zero value, nothing.
type Entry struct {
	Dir    record.ID // of a directory
	Listed bool      // the directory has a published object at or below it
	// Version lives in the inode table if its Links isn't zero.
	Version *record.Version
}

// Exists reports whether the entry is a directory or a version.
func (e Entry) Exists() bool { return e.Dir != 0 || e.Version != nil }

// Inode returns the inode number, or zero for nothing.
func (e Entry) Inode() record.ID {
	if e.Version != nil {
		return e.Version.Inode
	}
	return e.Dir
}

// Current returns the version that S3 sees here, or nil.
func (e Entry) Current() *record.Version {
	if e.Version == nil || e.Version.Unpublished {
		return nil
	}
	return e.Version
}

func (e Entry) visible() bool { return e.Listed || e.Current() != nil }

// The first byte of an entry's value.
const (
	kindVersion   byte = 1 // the version follows
	kindLink      byte = 2 // an inode number follows
	kindListedDir byte = 3 // a directory's id follows
	kindHiddenDir byte = 4
)

const entryKeyPrefix = 9 // the table's byte and a directory's id

func entryKey(dir record.ID, name string) []byte {
	return append(table.Entries.Key(uint64(dir)), name...)
}

func (e Entry) encode() []byte {
	switch {
	case e.Version == nil && e.Listed:
		return wire.AppendUint([]byte{kindListedDir}, uint64(e.Dir))
	case e.Version == nil:
		return wire.AppendUint([]byte{kindHiddenDir}, uint64(e.Dir))
	case e.Version.Links > 0:
		return wire.AppendUint([]byte{kindLink}, uint64(e.Version.Inode))
	}
	return e.Version.Append(append(make([]byte, 0, 1+e.Version.SizeHint()), kindVersion))
}

// split takes an entry's value apart: a version's record, from the inode table
// if need be, or a directory.
func split(tx *store.Tx, value []byte) (version []byte, dir Entry, err error) {
	r := wire.NewReader(value)
	kind := r.Byte()
	if kind == kindVersion {
		return r.Rest(), Entry{}, nil
	}
	id := r.Uint()
	switch {
	case r.End() != nil || id == 0:
	case kind == kindListedDir || kind == kindHiddenDir:
		return nil, Entry{Dir: record.ID(id), Listed: kind == kindListedDir}, nil
	case kind == kindLink:
		if version, err = tx.Get(table.Inodes.Key(id)); version != nil || err != nil {
			return version, Entry{}, err
		}
	}
	return nil, Entry{}, damaged(wire.ErrMalformed)
}

func decodeEntry(tx *store.Tx, value []byte) (Entry, error) {
	raw, entry, err := split(tx, value)
	if raw == nil {
		return entry, err
	}
	v, err := record.DecodeVersion(raw)
	if err != nil {
		return Entry{}, damaged(err)
	}
	return Entry{Version: v}, nil
}

func damaged(err error) error {
	return fault.Wrap(fault.Damaged, "an entry of the namespace is damaged", err)
}
