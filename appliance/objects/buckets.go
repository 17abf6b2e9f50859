package objects

import (
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Lookup returns a bucket without authorizing the caller. It is for the answers that come before
// authentication, such as CORS headers.
func (s *Service) Lookup(name string) (b *catalog.Bucket, err error) {
	err = s.store.ViewNoWait(func(tx *store.Tx) error {
		b, err = s.catalog.Bucket(tx, name)
		return err
	})
	return b, err
}

// Bucket returns the call's bucket if the actor has the call's permission on it.
func (s *Service) Bucket(c Call) (b *catalog.Bucket, err error) {
	err = s.store.View(func(tx *store.Tx) error {
		if b, err = s.catalog.Bucket(tx, c.Bucket); err != nil {
			return err
		}
		if err := c.Actor.Authorize(c.Action, b, c.Key, nil); err != nil || s.grid == nil {
			return err
		}
		return s.checkWhole(&c, nil, "")
	})
	return b, err
}

// ListBuckets returns the buckets of the actor's tenant, by name.
func (s *Service) ListBuckets(actor catalog.Actor) (buckets []*catalog.Bucket, err error) {
	err = s.store.View(func(tx *store.Tx) error {
		buckets, err = s.ownBuckets(tx, actor)
		return err
	})
	return buckets, err
}

func (s *Service) ownBuckets(tx *store.Tx, actor catalog.Actor) ([]*catalog.Bucket, error) {
	if err := actor.Authorize(policy.ListAllMyBuckets, nil, "", nil); err != nil {
		return nil, err
	}
	return s.catalog.Buckets(tx, actor.Origin().Tenant)
}

// BucketUsage is a bucket and what it holds.
type BucketUsage struct {
	Bucket *catalog.Bucket
	catalog.Usage
}

// Usage returns what each bucket of the actor's tenant holds at one instant.
// For catalog.System it covers all tenants.
func (s *Service) Usage(actor catalog.Actor) (all []BucketUsage, err error) {
	err = s.store.View(func(tx *store.Tx) error {
		buckets, err := s.ownBuckets(tx, actor)
		all = make([]BucketUsage, len(buckets))
		for i := 0; i < len(buckets) && err == nil; i++ {
			all[i].Bucket = buckets[i]
			all[i].Usage, err = catalog.UsageOf(tx, buckets[i])
		}
		return err
	})
	return all, err
}

// CreateBucket makes the call's bucket for the actor's tenant; see catalog.CreateBucket.
func (s *Service) CreateBucket(c Call, template record.Bucket) (*catalog.Bucket, error) {
	var edit *catalog.Edit
	err := s.editBucket(&c, func() error {
		err := s.store.Update(func(tx *store.Tx) (err error) {
			edit, err = s.catalog.CreateBucket(tx, c.Actor, c.Bucket, template)
			return err
		})
		if err == nil {
			s.catalog.Announce(edit)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return edit.Bucket, nil
}

// DeleteBucket removes an empty bucket, with its unfinished uploads.
func (s *Service) DeleteBucket(c Call) error {
	defer s.wakeSweeper()
	return s.editBucket(&c, func() error { return s.catalog.Update(c.Actor, c.Bucket, (*catalog.Edit).DeleteBucket) })
}

// Configure changes a bucket's settings if the actor has the call's permission.
// change runs inside the transaction, and must replace lists rather than alter them.
func (s *Service) Configure(c Call, change func(*catalog.Bucket) error) error {
	configure := func(e *catalog.Edit) error {
		if err := e.Authorize(c.Action, "", nil); err != nil {
			return err
		}
		wasEncrypted := e.Bucket.Encrypted
		if err := e.Configure(change); err != nil || wasEncrypted || !e.Bucket.Encrypted {
			return err
		}
		return s.checkMasterKey()
	}
	return s.editBucket(&c, func() error { return s.catalog.Update(c.Actor, c.Bucket, configure) })
}
