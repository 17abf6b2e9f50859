package catalog

import (
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Settings are a bucket's documents by kind; nil is not configured.
type Settings [record.SettingCount][]byte

// Bucket is one revision of a bucket with its settings. It is shared, and never changes.
type Bucket struct {
	record.Bucket
	Name     string
	Settings Settings

	parsed [record.SettingCount]atomic.Value
}

// Parsed returns what parse makes of one of a bucket's documents, which is
// parsed once per revision. It returns the zero T if the bucket has no such
// document. All callers for one kind must use the same T.
func Parsed[T any](b *Bucket, kind record.Setting, parse func(document []byte) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	memo, known := b.parsed[kind].Load().(result)
	if !known && b.Settings[kind] != nil {
		memo.value, memo.err = parse(b.Settings[kind])
		b.parsed[kind].Store(memo)
	}
	return memo.value, memo.err
}

// Versioned reports whether versioning is enabled or suspended, so that a
// version may outlive its replacement.
func (b *Bucket) Versioned() bool { return b.Versioning != record.Unversioned }

// Observed reports whether a mirror, notifications or search follow the bucket.
func (b *Bucket) Observed() bool {
	return b.Settings[record.SettingReplication] != nil || b.Settings[record.SettingNotification] != nil ||
		b.Settings[record.SettingMetadataNotification] != nil
}

func bucketKey(name string) []byte { return append(table.Buckets.Key(), name...) }

func settingKey(bucket record.ID, kind record.Setting) []byte {
	return append(table.Settings.Key(uint64(bucket)), byte(kind))
}

// Bucket returns a bucket as the transaction sees it, or fault.NoSuchBucket.
func (c *Catalog) Bucket(tx *store.Tx, name string) (*Bucket, error) {
	raw, err := tx.Get(bucketKey(name))
	if err != nil {
		return nil, err
	}
	if raw == nil {
		return nil, fault.New(fault.NoSuchBucket, "the bucket does not exist")
	}
	return c.load(tx, name, raw)
}

func (c *Catalog) load(tx *store.Tx, name string, raw []byte) (*Bucket, error) {
	cached, _ := c.buckets.Load(name)
	if b, ok := cached.(*Bucket); ok && b.Revision == record.BucketRevision(raw) {
		return b, nil
	}
	stored, err := record.DecodeBucket(raw)
	if err != nil {
		return nil, fault.Wrap(fault.Damaged, fmt.Sprintf("the record of bucket %q is damaged", name), err)
	}
	b := &Bucket{Bucket: stored, Name: strings.Clone(name)} // name may be cut from a large request
	for kind := range record.SettingCount {
		if b.Settings[kind], err = tx.Get(settingKey(b.ID, kind)); err != nil {
			return nil, err
		}
	}
	c.buckets.Store(b.Name, b)
	return b, nil
}

// Buckets returns a tenant's buckets by name, or everyone's if tenant is empty.
func (c *Catalog) Buckets(tx *store.Tx, tenant record.TenantID) ([]*Bucket, error) {
	cursor := tx.Scan(table.Buckets.Key(), table.End(table.Buckets.Key()))
	defer cursor.Close()
	var buckets []*Bucket
	for cursor.Next() {
		b, err := c.load(tx, string(cursor.Key()[1:]), cursor.Value())
		switch {
		case fault.CodeOf(err) == fault.Damaged: // one bad record doesn't hide the others
			c.Damage.Note(fmt.Sprintf("the record of bucket %q", cursor.Key()[1:]), err)
		case err != nil:
			return nil, err
		case tenant == "" || b.Tenant == tenant:
			buckets = append(buckets, b)
		}
	}
	return buckets, cursor.Err()
}
