package catalog

import (
	"encoding/binary"
	"fmt"

	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/appliance/table"
	"github.com/basaltstore/basalt/appliance/tree"
)

// Holder is called with each stored version, once however many names it has.
// The version is valid during the call.
type Holder func(b *Bucket, key string, v *record.Version) error

type checker struct {
	tx      *store.Tx
	report  func(problem error)
	holder  Holder
	buckets map[record.ID]*tally
}

// tally is what has been found in a bucket.
type tally struct {
	*Bucket
	Usage
	rooted bool
}

// Check verifies the buckets, their trees, their histories and their usage
// against each other, and reports each disagreement. It fails only if it can't go on.
func (c *Catalog) Check(tx *store.Tx, report func(problem error), holder Holder) error {
	buckets, err := c.Buckets(tx, "")
	if err != nil {
		return err
	}
	k := checker{tx, report, holder, make(map[record.ID]*tally, len(buckets))}
	for _, b := range buckets {
		k.buckets[b.ID] = &tally{Bucket: b}
	}
	trees := tree.Checker{Tx: tx, Report: report, Root: k.root, Version: k.version}
	if err := trees.Run(); err != nil {
		return err
	}
	if err := k.histories(); err != nil {
		return err
	}
	if err := k.heads(); err != nil {
		return err
	}
	return k.usage(buckets)
}

func (k *checker) reportf(format string, args ...any) { k.report(fmt.Errorf(format, args...)) }

func (k *checker) root(d *record.Directory) {
	if t := k.buckets[d.ID]; t != nil && t.Name == d.Name {
		t.rooted = true
	} else {
		k.reportf("the record of bucket %q is missing or damaged", d.Name)
	}
}

func (k *checker) version(bucket record.ID, key string, v *record.Version, first bool) error {
	t := k.buckets[bucket]
	if t == nil {
		k.reportf("the key %q is in no bucket", key)
		return nil
	}
	if !v.DeleteMarker && !v.Unpublished {
		t.Objects++
		if first {
			t.Bytes += v.Size
		}
		if !v.Remote.Only && v.Size != v.Content.Size() {
			k.reportf("%q has the size %d, and %d bytes", t.Name+"/"+key, v.Size, v.Content.Size())
		}
	}
	if !first {
		return nil
	}
	return k.holder(t.Bucket, key, v)
}

// histories checks that each key's newest row agrees with the tree and its head.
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
			k.reportf("a version of %q: %w", key, damaged(err))
			continue
		}
		if name := string(row[:len(row)-8]); name != previous && k.buckets[bucket] != nil {
			previous = name
			if err := k.newest(k.buckets[bucket].Bucket, string(key), v); err != nil {
				return err
			}
		}
		if err := k.version(bucket, string(key), v, true); err != nil {
			return err
		}
	}
	return cursor.Err()
}

func (k *checker) newest(b *Bucket, key string, row *record.Version) error {
	p, err := Find(k.tx, b, key)
	var current *record.Version
	if err == nil {
		current, err = VersionAt(k.tx, b, p, record.Current)
	}
	switch {
	case fault.CodeOf(err) == fault.Damaged: // reported where it lies
	case err != nil:
		return err
	case current == nil || current.Written < row.Written || current.Written == row.Written && !row.DeleteMarker:
		k.reportf("the current version of %q is not its newest", b.Name+"/"+key)
	}
	return nil
}

// heads checks that each head names rows that exist and are what it says.
func (k *checker) heads() error {
	cursor := k.tx.Scan(table.Heads.Key(), table.End(table.Heads.Key()))
	defer cursor.Close()
	for cursor.Next() {
		key := string(cursor.Key()[9:])
		t := k.buckets[record.ID(binary.BigEndian.Uint64(cursor.Key()[1:]))]
		if t == nil {
			k.reportf("the history of %q is in no bucket", key)
			continue
		}
		h, err := openHistory(k.tx, t.Bucket, key)
		marker, _ := h.get(record.Current)
		null, _ := h.get(record.NullVersion)
		if err != nil || h.marker != 0 && (marker == nil || !marker.DeleteMarker) || h.null != 0 && (null == nil || !null.Null) {
			k.reportf("the history of %q lacks its delete marker or null version", t.Name+"/"+key)
		}
	}
	return cursor.Err()
}

func (k *checker) usage(buckets []*Bucket) error {
	tenants := map[record.TenantID]int64{}
	for _, b := range buckets {
		found := k.buckets[b.ID]
		counted, err := UsageOf(k.tx, b)
		if err != nil {
			return err
		}
		if !found.rooted {
			k.reportf("the bucket %q has no root directory", b.Name)
		}
		if counted.Objects != found.Objects || counted.Bytes != found.Bytes {
			k.reportf("the bucket %q counts %d objects of %d bytes, and has %d of %d", b.Name, counted.Objects, counted.Bytes, found.Objects, found.Bytes)
		}
		tenants[b.Tenant] += counted.Bytes + counted.PartBytes
	}
	for tenant, found := range tenants {
		counted, err := TenantBytes(k.tx, tenant)
		if err != nil {
			return err
		}
		if counted != found {
			k.reportf("the tenant %s counts %d bytes, and its buckets %d", tenant, counted, found)
		}
	}
	return nil
}
