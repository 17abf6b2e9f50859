package access

import (
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// checkSettings checks the further permissions that a new object or bucket needs for the settings that come
// with it.
func (a *Actor) checkSettings(action policy.Action, b *catalog.Bucket, key string) error {
	switch {
	case action == policy.CreateBucket && a.NewBucket != nil:
		return a.checkNewBucket(key)
	case action == policy.PutObject && len(a.Tags) > 0:
		// Whoever may put may bring tags, but not past a deny: policies may grant access by them.
		return a.refuseIfDenied(policy.PutObjectTagging, b, key)
	default:
		return nil
	}
}

func (a *Actor) checkNewBucket(name string) error {
	b := a.NewBucket
	for _, setting := range [...]struct {
		asked      bool
		permission policy.Action
	}{
		{b.Lock.Enabled, policy.PutBucketObjectLockConfiguration},
		{b.Compliance.Enabled, policy.PutBucketCompliance},
		{b.Ownership != record.OwnershipUnset, policy.PutBucketOwnershipControls},
		{len(b.Tags) > 0, policy.PutBucketTagging},
	} {
		if !setting.asked {
			continue
		}
		if d := a.decide(setting.permission, nil, name, nil); !d.Allowed {
			return d.refusal(setting.permission)
		}
	}
	if b.Lock.Enabled {
		// Object Lock turns versioning on. StorageGRID asks no permission for that, but a deny must hold.
		return a.refuseIfDenied(policy.PutBucketVersioning, nil, name)
	}
	return nil
}

func (a *Actor) refuseIfDenied(action policy.Action, b *catalog.Bucket, key string) error {
	if d := a.decide(action, b, key, nil); d.Verdict.Effect == policy.Deny || d.Cause == OversizedValue {
		return d.refusal(action)
	}
	return nil
}
