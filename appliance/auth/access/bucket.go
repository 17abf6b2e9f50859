package access

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// PolicyOf returns a bucket's parsed policy, which is nil if there is no bucket or it has none.
func PolicyOf(b *catalog.Bucket) (*policy.Policy, error) {
	if b == nil {
		return nil, nil //nolint:nilnil // a nil Policy is the one with no statements
	}
	return catalog.Parsed(b, record.SettingPolicy, func(text []byte) (*policy.Policy, error) {
		return policy.ParseBucket(text, b.Name)
	})
}

// SetPolicy returns the change that gives a bucket a policy. The text is parsed at once, so that the
// transaction doesn't have to, but only the change says what is wrong with it.
func SetPolicy(bucket string, text []byte) func(*catalog.Bucket) error {
	parsed, err := policy.ParseBucket(text, bucket)
	return func(b *catalog.Bucket) error {
		if parsed.Public() && b.PublicAccess&record.BlockPublicPolicy != 0 {
			return fault.New(fault.Denied, "access denied: the bucket blocks public policies")
		}
		b.Settings[record.SettingPolicy] = text
		return err
	}
}

// CheckOwnership refuses an ownership control that would silently void grants in the bucket's ACL.
func CheckOwnership(ownership record.Ownership, acl record.ACL, owner record.TenantID) error {
	if ownership == record.BucketOwnerEnforced && grantsToOthers(acl, owner) {
		return ErrACLInUse
	}
	return nil
}

// IsPublic reports whether a bucket's policy or ACL lets in callers whom it doesn't name.
func IsPublic(b *catalog.Bucket) (bool, error) {
	bucketPolicy, err := PolicyOf(b)
	return bucketPolicy.Public() || slices.ContainsFunc(EffectiveACL(b.ACL, b), isPublic), err
}

// Limits returns the catalog's view of the quotas that are in force at each call.
func Limits(identities *identity.Registry) func(record.TenantID, string) catalog.Limits {
	return func(id record.TenantID, bucket string) catalog.Limits {
		t := identities.Current().TenantByID(id)
		if t == nil {
			return catalog.Limits{}
		}
		return catalog.Limits{TenantBytes: t.QuotaBytes, BucketBytes: t.BucketQuotaBytes(bucket), Buckets: int64(t.MaxBuckets)}
	}
}
