package catalog

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"net/netip"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// SetDefaultConsistency sets the level of the buckets that are made from then on.
func (c *Catalog) SetDefaultConsistency(level record.Consistency) {
	c.defaultConsistency.Store(uint32(level))
}

// CreateBucket makes a bucket for the actor's tenant. The template gives its
// region, ACL, ownership, tags, lock and compliance. The edit that it returns
// has the new bucket, and is to be announced.
func (c *Catalog) CreateBucket(tx *store.Tx, actor Actor, name string, template record.Bucket) (*Edit, error) {
	b := &Bucket{Bucket: template, Name: name}
	b.Tenant = actor.Origin().Tenant
	b.Consistency = cmp.Or(b.Consistency, record.Consistency(c.defaultConsistency.Load()))
	if b.Lock.Enabled {
		b.Versioning = record.VersioningEnabled
	}
	e := c.Edit(tx, actor, b)
	if err := e.admitBucket(); err != nil {
		return nil, err
	}
	b.ID, b.Created, b.Revision = e.NewDirectory(0, name).ID, e.Now, tx.NewID()
	_, _ = rand.Read(b.UUID[:]) // it never fails
	b.UUID[6], b.UUID[8] = b.UUID[6]&0x0f|0x40, b.UUID[8]&0x3f|0x80
	tx.Put(bucketKey(name), b.Encode())
	tx.Add(tenantCounter(b.Tenant, countBuckets), 1)
	e.Changes = append(e.Changes, tree.Change{Name: name})
	return e, nil
}

func (e *Edit) admitBucket() error {
	b := e.Bucket
	if err := e.Actor.Authorize(policy.CreateBucket, nil, b.Name, nil); err != nil {
		return err
	}
	if err := CheckBucketName(b.Name); err != nil {
		return err
	}
	switch other, err := e.catalog.Bucket(e.Tx, b.Name); {
	case err == nil && other.Tenant == b.Tenant:
		return fault.New(fault.BucketOwned, "you already own a bucket of this name")
	case err == nil:
		return fault.New(fault.BucketExists, "another tenant has a bucket of this name")
	case fault.CodeOf(err) != fault.NoSuchBucket:
		return err
	}
	count, err := e.Tx.Counter(tenantCounter(b.Tenant, countBuckets))
	if err != nil {
		return err
	}
	if limit := e.catalog.Limits(b.Tenant, b.Name).Buckets; limit > 0 && count >= limit {
		return fault.Newf(fault.TooManyBuckets, "the tenant may have at most %d buckets", limit)
	}
	return checkBucket(b)
}

// CheckBucketName returns fault.InvalidBucketName unless name follows the DNS rules.
func CheckBucketName(name string) error {
	refuse := func(rule string) error { return fault.New(fault.InvalidBucketName, "a bucket's name "+rule) }
	if len(name) < 3 || len(name) > 63 {
		return refuse("must have 3 to 63 characters")
	}
	if strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789.-") != "" {
		return refuse("may hold only lower-case letters, digits, dots and hyphens")
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || strings.Trim(label, "-") != label {
			return refuse("must have a letter or a digit at each end and on both sides of each dot")
		}
	}
	if _, err := netip.ParseAddr(name); err == nil {
		return refuse("must not look like an IP address")
	}
	return nil
}

// DeleteBucket removes the edit's bucket, which must hold no version and no
// delete marker. Its unfinished uploads go with it.
func (e *Edit) DeleteBucket() error {
	b := e.Bucket
	if err := e.Actor.Authorize(policy.DeleteBucket, b, "", nil); err != nil {
		return err
	}
	root, err := tree.Directory(e.Tx, b.ID)
	if err != nil {
		return err
	}
	history := e.Tx.Scan(table.Versions.Key(uint64(b.ID)), table.Versions.Key(uint64(b.ID)+1))
	defer history.Close()
	if root.Children > 0 || history.Next() {
		return fault.New(fault.BucketNotEmpty, "the bucket is not empty")
	}
	usage, err := UsageOf(e.Tx, b)
	if err != nil {
		return err
	}
	e.Tx.Freeing()
	if err := e.ChargeParts(-usage.PartBytes); err != nil {
		return err
	}
	for kind := range record.SettingCount {
		e.Tx.Delete(settingKey(b.ID, kind))
	}
	e.DeleteDirectory(b.ID)
	e.Tx.Delete(bucketKey(b.Name))
	e.Tx.Add(tenantCounter(b.Tenant, countBuckets), -1)
	e.Tx.Put(table.DeadUploads.Key(uint64(b.ID)), []byte{0})
	e.Tx.OnApplied(func() { e.catalog.buckets.Delete(b.Name) })
	e.Changes = append(e.Changes, tree.Change{Name: b.Name, Inode: b.ID})
	return history.Err()
}

// Configure changes the edit's bucket. change gets a copy, whose lists it must
// replace rather than alter. The caller authorizes.
func (e *Edit) Configure(change func(*Bucket) error) error {
	old := e.Bucket
	b := &Bucket{Bucket: old.Bucket, Name: old.Name, Settings: old.Settings}
	if err := change(b); err != nil {
		return err
	}
	if err := checkTransition(old, b); err != nil {
		return err
	}
	for kind := range record.SettingCount {
		switch document := b.Settings[kind]; {
		case bytes.Equal(document, old.Settings[kind]):
		case len(document) == 0:
			e.Tx.Delete(settingKey(b.ID, kind))
		default:
			e.Tx.Put(settingKey(b.ID, kind), document)
		}
	}
	// This is allowed in a full pool, because a policy or a lock may have to be changed before anything can be
	// deleted.
	e.Tx.Freeing()
	b.Revision = e.Tx.NewID()
	e.Tx.Put(bucketKey(b.Name), b.Encode())
	e.Tx.OnApplied(func() { e.catalog.reconfigurations.Add(1) })
	e.Bucket = b
	return nil
}

// checkTransition refuses the changes that would weaken a promise.
func checkTransition(old, b *Bucket) error {
	switch {
	case old.Versioned() && !b.Versioned():
		return fault.New(fault.BucketState, "versioning can be suspended, but not turned off")
	case old.Lock.Enabled && !b.Lock.Enabled:
		return fault.New(fault.BucketState, "Object Lock can't be turned off")
	case old.Compliance.Enabled != b.Compliance.Enabled:
		return fault.New(fault.NoCompliance, "legacy compliance is chosen when a bucket is created")
	case b.Compliance.RetentionMinutes < old.Compliance.RetentionMinutes:
		return fault.Newf(fault.InvalidRequest, "the retention period is %d minutes, and can only grow", old.Compliance.RetentionMinutes)
	}
	return checkBucket(b)
}

// checkBucket refuses settings that contradict each other.
func checkBucket(b *Bucket) error {
	switch {
	case b.Lock.Enabled && b.Versioning != record.VersioningEnabled:
		return fault.New(fault.BucketState, "Object Lock needs versioning to be enabled")
	case b.Lock.Enabled && b.Settings[record.SettingReplication] != nil:
		return fault.New(fault.InvalidRequest, "a bucket with Object Lock can't be mirrored")
	case b.Lock.Days > maxLockYears*365+maxLockYears/4 || b.Lock.Years > maxLockYears:
		return fault.Newf(fault.InvalidArgument, "a default retention lasts at most %d years", maxLockYears)
	case b.Compliance.Enabled && b.Versioned():
		return fault.New(fault.BucketState, "a bucket with legacy compliance can't have versioning")
	case b.Compliance.Enabled && b.Settings[record.SettingLifecycle] != nil:
		return fault.New(fault.NoLifecycle, "a bucket with legacy compliance can't have a lifecycle")
	}
	return checkTags(b.Tags, MaxBucketTags)
}
