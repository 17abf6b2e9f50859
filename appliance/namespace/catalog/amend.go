package catalog

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// Amendment says how Amend may treat a version.
type Amendment struct {
	BypassGovernance bool
	// ThisKeyOnly takes the key out of its hard links first, as S3 expects.
	ThisKeyOnly bool
}

// Amend stores changed, a clone of v that has other metadata, tags, ACL, lock,
// attributes or bookkeeping; v is what VersionAt returned. It makes no new
// version, and refuses what would weaken a lock or break write-once. The caller
// authorizes the request itself, and keeps the references right if it swaps the
// content for the same bytes elsewhere.
func (e *Edit) Amend(p *Place, v, changed *record.Version, how Amendment) error {
	described := !slices.Equal(v.Metadata, changed.Metadata) || !slices.Equal(v.Tags, changed.Tags)
	if err := e.checkAmendment(p, v, changed, described, how); err != nil {
		return err
	}
	if v.Remote.Pool != changed.Remote.Pool || v.Remote.Key != changed.Remote.Key {
		if err := e.releaseRemote(v); err != nil {
			return err
		}
	}
	if how.ThisKeyOnly && v.Links > 1 {
		own, err := e.separate(v)
		if err != nil {
			return err
		}
		changed.Inode, changed.Links = own.Inode, 0
		if err := e.chargePending(); err != nil {
			return err
		}
	}
	if described && !v.Unpublished {
		changed.LastAccess = e.Now
		if err := e.observe(CauseMetadata, p.Key, changed); err != nil {
			return err
		}
	}
	if v == p.Version {
		return e.Set(&p.Slot, tree.Entry{Version: changed})
	}
	(&history{tx: e.Tx, bucket: e.Bucket.ID, key: p.Key}).put(changed)
	return nil
}

// Restored tells the observer that a version's restore has been asked for.
func (e *Edit) Restored(key string, v *record.Version) error { return e.observe(CauseRestore, key, v) }

func (e *Edit) checkAmendment(p *Place, v, changed *record.Version, described bool, how Amendment) error {
	if err := CheckVersion(e.Bucket, changed); err != nil || v.Unpublished {
		return err
	}
	if old, wanted := v.Retention, changed.Retention; wanted.Mode != old.Mode || wanted.Until.Before(old.Until) {
		if err := e.checkRetention(p.Key, v, how.BypassGovernance); err != nil {
			return err
		}
	}
	if v.Retention != changed.Retention || v.LegalHold != changed.LegalHold {
		e.Tx.Freeing() // lifting a lock may be the way to empty a full pool
	}
	switch {
	case !described:
		return nil
	case !how.ThisKeyOnly && (v.Links > 1 || p.In == 0) && Guarded(e.Actor, e.Bucket):
		return errLinked()
	case e.Bucket.Compliance.Enabled && !slices.Equal(v.Metadata, changed.Metadata):
		return fault.New(fault.Compliance, "metadata in a bucket with legacy compliance can't be changed")
	}
	return e.Authorize(policy.PutOverwriteObject, p.Key, v)
}
