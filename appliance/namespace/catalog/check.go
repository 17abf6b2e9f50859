package catalog

import (
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Holder is called with each stored version, once however many names it has.
// The version is valid during the call.
type Holder func(b *Bucket, key string, v *record.Version) error

type checker struct {
	tx          *store.Tx
	report      fsck.Report
	partBytes   func(*Bucket) (int64, error)
	holder      Holder
	buckets     map[record.ID]*tally
	sharers     map[cloudCopy]int64
	lacksBucket bool // a root has been found whose bucket can't be read
}

type cloudCopy struct{ pool, key string }

// tally is what has been found in a bucket.
type tally struct {
	*Bucket
	Usage
	rooted bool
}

// Check verifies the buckets, their trees, their histories and their usage
// against each other, and reports each disagreement. It fails only if it can't go on.
// partBytes adds up a bucket's unfinished uploads.
func (c *Catalog) Check(tx *store.Tx, report fsck.Report, partBytes func(*Bucket) (int64, error), holder Holder) error {
	buckets, err := c.Buckets(tx, "")
	if err != nil {
		return err
	}
	k := checker{tx: tx, report: report, partBytes: partBytes, holder: holder, buckets: map[record.ID]*tally{}, sharers: map[cloudCopy]int64{}}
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
	if err := k.remotes(); err != nil {
		return err
	}
	return k.usage(buckets)
}

func (k *checker) root(d *record.Directory) {
	if t := k.buckets[d.ID]; t != nil && t.Name == d.Name {
		t.rooted = true
	} else {
		k.lacksBucket = true
		k.report.Problem("the record of bucket %q is missing or damaged", d.Name)
	}
}

func (k *checker) version(bucket record.ID, key string, v *record.Version, first bool) error {
	t := k.buckets[bucket]
	if t == nil {
		k.report.Problem("the key %q is in no bucket", key)
		return nil
	}
	if !v.DeleteMarker && !v.Unpublished {
		t.Objects++
		if first {
			t.Bytes += v.Size
		}
		if !v.Remote.Only && v.Size != v.Content.Size() {
			k.report.Problem("%q has the size %d, and %d bytes", t.Name+"/"+key, v.Size, v.Content.Size())
		}
	}
	if !first {
		return nil
	}
	if v.Remote.Pool != "" {
		k.sharers[cloudCopy{v.Remote.Pool, v.Remote.Key}]++
	}
	return k.holder(t.Bucket, key, v)
}
