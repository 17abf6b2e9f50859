package access

import (
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Explain makes the decision that Authorize would, and returns it with the permission that settled it: a
// change to a version that exists needs PutOverwriteObject too. Facts take the place of the request's own
// values of those condition keys.
func (a *Actor) Explain(action policy.Action, b *catalog.Bucket, key string, v *record.Version, facts policy.FactMap) (policy.Action, Decision) {
	asked := *a
	asked.given = facts
	d := asked.decide(action, b, key, v)
	overwriting := []policy.Action{
		policy.PutObject, policy.PutObjectTagging, policy.PutObjectVersionTagging,
		policy.DeleteObjectTagging, policy.DeleteObjectVersionTagging,
	}
	if d.Allowed && v != nil && slices.Contains(overwriting, action) {
		if overwrite := asked.decide(policy.PutOverwriteObject, b, key, v); !overwrite.Allowed {
			return policy.PutOverwriteObject, overwrite
		}
	}
	return action, d
}

var reasons = [...]string{
	NothingAllows:         "no policy or ACL allows it",
	OwnRoot:               "the caller is the root of the bucket's tenant, and no policy denies it",
	RootKeepsPolicy:       "no policy can take this permission from the tenant's root",
	OverwriteByDefault:    "no policy denies overwriting",
	OutsideSession:        "the session policy doesn't allow it",
	BucketACL:             "a grant in the bucket's ACL allows it",
	ObjectACL:             "a grant in the object's ACL allows it",
	PublicRestricted:      "the bucket policy is public, and RestrictPublicBuckets keeps other tenants out",
	ForeignPolicyCall:     "only the bucket's own tenant can get, put or delete its policy",
	ModificationPrevented: "s3.prevent_client_modification is set",
	TenantRemoved:         "the bucket's tenant is not in the configuration",
	UnexpectedOwner:       "the bucket doesn't belong to the expected owner",
	UnreadablePolicy:      "the bucket's stored policy can't be read",
	OversizedValue:        "a value that a policy examines is too long",
}

// Reason says in words what settled the decision.
func (d *Decision) Reason() string {
	var holder string
	switch d.Cause {
	case BucketPolicy:
		holder = "the bucket policy"
	case GroupPolicy:
		holder = fmt.Sprintf("the policy of the group %q", d.Group)
	case SessionPolicy:
		holder = "the session policy"
	default:
		return reasons[d.Cause]
	}
	sid, verb := "", "denies"
	if d.Verdict.Sid != "" {
		sid = fmt.Sprintf(" (%q)", d.Verdict.Sid)
	}
	if d.Allowed {
		verb = "allows"
	}
	return fmt.Sprintf("statement %d%s of %s %s it", d.Verdict.Statement, sid, holder, verb)
}
