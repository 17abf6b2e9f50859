package catalog

import (
	"encoding/binary"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// histories visits every row, and checks that each key's newest agrees with the tree and its head.
func (k *checker) histories() error {
	cursor := k.tx.Scan(table.Versions.Key(), table.End(table.Versions.Key()))
	defer cursor.Close()
	var previous string
	for cursor.Next() {
		row := cursor.Key()
		bucket := record.ID(binary.BigEndian.Uint64(row[1:]))
		key, _ := table.CutName(nil, row[9:])
		v, err := record.DecodeVersion(cursor.Value())
		if err != nil {
			k.report.Problem("a version of %q: %w", key, damaged(err))
			continue
		}
		name := string(row[:len(row)-8])
		if t := k.buckets[bucket]; t != nil && (name != previous || v.Null) {
			if err := k.row(t.Bucket, string(key), v, name != previous); err != nil && fault.CodeOf(err) != fault.Damaged {
				return err // damage is reported where it lies
			}
		}
		previous = name
		if err := k.version(bucket, string(key), v, true); err != nil {
			return err
		}
	}
	return cursor.Err()
}

// row checks one of the rows that a head may name.
func (k *checker) row(b *Bucket, key string, row *record.Version, newest bool) error {
	p, err := Find(k.tx, b, key)
	if err != nil {
		return err
	}
	h, err := openHistory(k.tx, b, key)
	if err != nil {
		return err
	}
	switch current := p.Current(); {
	case row.Null && (h.null != row.Written || current != nil && current.Null):
		k.misordered(b, key, "the null version of %q is not the only one, or is not noted")
	case !newest:
	case current == nil && h.marker != row.Written, current != nil && (current.Written <= row.Written || h.marker != 0):
		k.misordered(b, key, "the current version of %q is not its newest")
	}
	return nil
}

func (k *checker) misordered(b *Bucket, key, format string) {
	k.report.Fixable(fsck.Histories, func(tx *store.Tx) error { return reorder(tx, b, key) }, format, b.Name+"/"+key)
}

// heads checks that each head names rows that exist and are what it says.
func (k *checker) heads() error {
	cursor := k.tx.Scan(table.Heads.Key(), table.End(table.Heads.Key()))
	defer cursor.Close()
	for cursor.Next() {
		key := string(cursor.Key()[9:])
		t := k.buckets[record.ID(binary.BigEndian.Uint64(cursor.Key()[1:]))]
		if t == nil {
			k.report.Problem("the history of %q is in no bucket", key)
			continue
		}
		h, err := openHistory(k.tx, t.Bucket, key)
		marker, _ := h.get(record.Current)
		null, _ := h.get(record.NullVersion)
		if err != nil || h.marker != 0 && (marker == nil || !marker.DeleteMarker) || h.null != 0 && (null == nil || !null.Null) {
			k.misordered(t.Bucket, key, "the history of %q lacks its delete marker or null version")
		}
	}
	return cursor.Err()
}

// reorder makes a key's newest version its current one, and writes its head anew. It loses no
// version: of several null ones, the older get their own ids.
func reorder(tx *store.Tx, b *Bucket, key string) error {
	h := &history{tx: tx, bucket: b.ID, key: key}
	newest, err := h.newest(record.Time(1<<63 - 1))
	if err != nil {
		return err
	}
	p, err := Find(tx, b, key)
	if err != nil {
		return err
	}
	editor, current := tree.Editor{Tx: tx}, p.Current()
	if current != nil && newest != nil && current.Written <= newest.Written {
		current.Links = 0
		h.put(current)
		current, err = nil, editor.Set(&p.Slot, tree.Entry{})
	}
	if err == nil && current == nil && newest != nil && !newest.DeleteMarker {
		h.delete(newest)
		newest.Inode = record.ID(tx.NewID())
		current, err = newest, editor.Set(&p.Slot, tree.Entry{Version: newest})
	}
	if err != nil {
		return err
	}
	if current == nil && newest != nil {
		h.marker = newest.Written
	}
	if err := h.findNull(current != nil && current.Null); err != nil {
		return err
	}
	tx.Delete(h.headKey())
	h.save()
	return nil
}

// findNull notes the newest null row, unless the null version is in the tree, and renames the others.
func (h *history) findNull(inTree bool) error {
	h.null = 0
	cursor := h.tx.Scan(h.rowPrefix(), table.End(h.rowPrefix()))
	defer cursor.Close()
	for cursor.Next() {
		switch v, err := record.DecodeVersion(cursor.Value()); {
		case err != nil || !v.Null:
		case h.null == 0 && !inTree:
			h.null = v.Written
		default:
			v.Null = false
			h.put(v)
		}
	}
	return cursor.Err()
}
