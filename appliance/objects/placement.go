package objects

import (
	"cmp"
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/protection"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// Drives tells what the pool can do at the moment.
type Drives interface {
	// Whole reports whether every drive of a class is present. The empty name is the standard class.
	// In a grid, every node and every drive of any class must be.
	Whole(class string) bool
	// Fits reports whether so many bytes can be written with all of a placement's shards.
	Fits(p chunks.Placement, size int64) bool
}

// Policy returns the ILM policy in force.
func (s *Service) Policy() *ilm.Policy { return s.protection.Policy() }

// Activity counts the requests, so that background work can yield to them.
func (s *Service) Activity() uint64 { return s.activity.Load() }

// protect completes a seal, which holds the encryption that was asked for or that an object has,
// with how the bytes of a new version are to be stored. A negative size is unknown.
func (s *Service) protect(c *Call, b *catalog.Bucket, v *record.Version, size int64, k *seal) error {
	d, err := s.protection.Decide(&protection.Write{Bucket: b, Key: c.Key, Version: v, Size: size, Cipher: k.Cipher, Sealing: k.options.Sealing})
	if errors.Is(err, fault.KeyUnavailable) && v.Encryption.Cipher != record.MasterKey {
		return cmp.Or(s.checkMasterKey(), err)
	} else if err != nil {
		return err
	}
	k.Cipher, k.options = d.Cipher, d.Options
	return s.checkPlacement(c, b, d.Placement)
}

// Relocate returns an object's bytes in a placement on the drives, or nil if
// they are there already. pace is as in content.Pinned.Relocate.
func (s *Service) Relocate(ctx context.Context, o *Opened, placement chunks.Placement, pace func(bytes int) error) (*content.Staged, error) {
	// A narrower stripe would do for a client that is waiting, but isn't what the rule says.
	check := func(bytes int) error {
		if !s.drives.Fits(placement, int64(bytes)) {
			return fault.Newf(fault.Unavailable, "the placement %q lacks drives or room", ilm.Placement{Placement: placement})
		}
		return pace(bytes)
	}
	if o.remote == nil {
		return o.pinned.Relocate(ctx, placement, check)
	}
	if err := check(int(o.Version.Size)); err != nil {
		return nil, err
	}
	// The caller has chosen the placement, knowing the version's place in its history.
	d, err := s.protection.Decide(&protection.Write{Bucket: o.Bucket, Key: o.Key, Version: o.Version, Rewrite: true, Cipher: o.Version.Encryption.Cipher})
	if err != nil && !errors.Is(err, fault.Unavailable) {
		return nil, err
	}
	return o.remote.Fetch(ctx, s.content, content.Options{Sealing: d.Sealing, Placement: placement})
}

// Expiry returns when its bucket's lifecycle expires a current version. At is lifecycle.Never if it doesn't.
func (s *Service) Expiry(o Object) lifecycle.Action {
	rules, _ := lifecycle.Of(o.Bucket) // a document that can't be read expires nothing
	expiry, _ := rules.Expiry(&lifecycle.Subject{Key: o.Key, Version: o.Version}, s.Policy().Day)
	return expiry
}

// RestoreState returns the header x-amz-restore of an object in a cloud pool. It
// is empty if there is none, or if the pool doesn't answer within a few seconds.
func (s *Service) RestoreState(ctx context.Context, o Object) string {
	if !o.Version.Remote.Only {
		return ""
	}
	return s.clouds.RestoreState(ctx, o.Version.Remote, o.name())
}

// Restore makes an object that a cloud pool has archived readable for some days.
// It reports whether that has only begun. tier may be empty.
func (s *Service) Restore(ctx context.Context, c Call, days int32, tier string) (o Object, begun bool, err error) {
	c.Action = policy.RestoreObject
	if o, err = s.Stat(c); err != nil {
		return o, false, err
	}
	if !o.Version.Remote.Only {
		return o, false, fault.New(fault.Archived, "the object is on the appliance's drives, and needs no restore")
	}
	if begun, err = s.clouds.Restore(ctx, o.Version.Remote, o.name(), days, tier); err != nil {
		return o, false, err
	}
	return o, begun, s.edit(&c, func(e *catalog.Edit) error { return e.Restored(c.Key, o.Version) })
}
