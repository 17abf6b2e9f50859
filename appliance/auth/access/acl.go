package access

import (
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// MaxGrants is the most grants that an ACL may have.
const MaxGrants = 100

// The refusals that come from the ownership control BucketOwnerEnforced.
var (
	ErrACLsDisabled = errors.New("the bucket does not allow ACLs")
	ErrACLInUse     = errors.New("a bucket whose ACL has grants to others can't have the ownership BucketOwnerEnforced")
)

// RequestedACL is the ACL that a request asks for. A grant to a tenant with no id is one to the bucket's
// tenant, whoever that turns out to be.
type RequestedACL struct {
	Grants record.ACL // nil: the request names no ACL
	// ToBucketOwner marks bucket-owner-full-control and its spelling as a grant, which a bucket without ACLs accepts.
	ToBucketOwner bool
	// Unresolved is the refusal of a grantee who doesn't exist. Only a caller who is allowed gets to hear it.
	Unresolved error
}

// Stored returns the ACL as a version or bucket keeps it.
func (r RequestedACL) Stored() record.ACL {
	if len(r.Grants) == 1 && r.Grants[0] == (record.Grant{Permission: record.FullControl}) {
		return nil
	}
	return r.Grants
}

// CannedACL returns the grants that a canned ACL stands for.
func CannedACL(name string) (RequestedACL, bool) {
	var grants record.ACL
	switch name {
	case "private", "aws-exec-read", "bucket-owner-read", "bucket-owner-full-control":
	case "public-read":
		grants = record.ACL{{Grantee: record.GranteeAllUsers, Permission: record.PermitRead}}
	case "public-read-write":
		grants = record.ACL{
			{Grantee: record.GranteeAllUsers, Permission: record.PermitRead},
			{Grantee: record.GranteeAllUsers, Permission: record.PermitWrite},
		}
	case "authenticated-read":
		grants = record.ACL{{Grantee: record.GranteeAuthenticated, Permission: record.PermitRead}}
	case "log-delivery-write":
		grants = record.ACL{
			{Grantee: record.GranteeLogDelivery, Permission: record.PermitWrite},
			{Grantee: record.GranteeLogDelivery, Permission: record.PermitReadACL},
		}
	default:
		return RequestedACL{}, false
	}
	grants = append(grants, record.Grant{Permission: record.FullControl})
	return RequestedACL{Grants: grants, ToBucketOwner: name == "bucket-owner-full-control"}, true
}

// EffectiveACL returns what a stored ACL means in a bucket, with every tenant named.
func EffectiveACL(acl record.ACL, b *catalog.Bucket) record.ACL {
	if acl == nil || b.Ownership == record.BucketOwnerEnforced {
		return record.ACL{{Tenant: b.Tenant, Permission: record.FullControl}}
	}
	effective := make(record.ACL, 0, len(acl))
	for _, g := range acl {
		if g.Grantee == record.GranteeTenant && g.Tenant == "" {
			g.Tenant = b.Tenant
		}
		if !isPublic(g) || b.PublicAccess&record.IgnorePublicACLs == 0 {
			effective = append(effective, g)
		}
	}
	return effective
}

func isPublic(g record.Grant) bool {
	return g.Grantee == record.GranteeAllUsers || g.Grantee == record.GranteeAuthenticated
}

func grantsToOthers(acl record.ACL, owner record.TenantID) bool {
	return slices.ContainsFunc(acl, func(g record.Grant) bool {
		return g.Grantee != record.GranteeTenant || g.Tenant != "" && g.Tenant != owner
	})
}

// grantFor returns whose ACL can allow an action, and with which permission.
func grantFor(action policy.Action) (Cause, record.Permission) {
	switch action {
	case policy.ListBucket, policy.ListBucketVersions, policy.ListBucketMultipartUploads:
		return BucketACL, record.PermitRead
	case policy.PutObject, policy.DeleteObject, policy.AbortMultipartUpload, policy.ListMultipartUploadParts:
		return BucketACL, record.PermitWrite
	case policy.GetBucketACL:
		return BucketACL, record.PermitReadACL
	case policy.PutBucketACL:
		return BucketACL, record.PermitWriteACL
	case policy.GetObject, policy.GetObjectVersion, policy.GetObjectAttributes, policy.GetObjectVersionAttributes:
		return ObjectACL, record.PermitRead
	case policy.GetObjectACL, policy.GetObjectVersionACL:
		return ObjectACL, record.PermitReadACL
	case policy.PutObjectACL, policy.PutObjectVersionACL:
		return ObjectACL, record.PermitWriteACL
	default:
		return NothingAllows, 0
	}
}

// byACL looks for a grant that allows the action. A grant to a tenant applies only to those of its users
// whom that tenant's own policies allow the action.
func (q *question) byACL(hasOwnRight bool) Decision {
	var acl record.ACL
	cause, needed := grantFor(q.request.Action)
	switch {
	case q.bucket == nil:
	case cause == BucketACL:
		acl = q.bucket.ACL
	case cause == ObjectACL && q.version != nil:
		acl = q.version.ACL
	}
	if len(acl) == 0 {
		return Decision{}
	}
	for _, g := range EffectiveACL(acl, q.bucket) {
		reaches := g.Grantee == record.GranteeAllUsers ||
			g.Grantee == record.GranteeAuthenticated && q.Principal != nil ||
			g.Grantee == record.GranteeTenant && hasOwnRight && g.Tenant == q.Principal.Tenant.ID
		if reaches && g.Permission&needed != 0 {
			return allowedBy(cause)
		}
	}
	return Decision{}
}

// checkRequestedACL judges the ACL of a request that has been allowed as such.
func (a *Actor) checkRequestedACL(action policy.Action, b *catalog.Bucket, key string, allowed Decision) error {
	setsACL := action == policy.PutBucketACL || action == policy.PutObjectACL || action == policy.PutObjectVersionACL
	if a.ACL.Grants == nil || !setsACL && action != policy.PutObject && action != policy.CreateBucket {
		return nil
	}
	if a.ACL.Unresolved != nil {
		return a.ACL.Unresolved
	}
	if action == policy.CreateBucket {
		return a.checkSharing(policy.PutBucketACL, b, key, allowed)
	}
	shares := grantsToOthers(a.ACL.Grants, b.Tenant)
	switch {
	case b.Ownership == record.BucketOwnerEnforced && (setsACL || shares || !a.ACL.ToBucketOwner):
		return ErrACLsDisabled
	case b.PublicAccess&record.BlockPublicACLs != 0 && slices.ContainsFunc(a.ACL.Grants, isPublic):
		return fault.New(fault.Denied, "access denied: the bucket blocks public ACLs")
	case setsACL:
		return nil
	default:
		return a.checkSharing(policy.PutObjectACL, b, key, allowed)
	}
}

// checkSharing checks that a caller who creates something with grants to other tenants may also set ACLs.
// The right to create does not include the right to share.
func (a *Actor) checkSharing(action policy.Action, b *catalog.Bucket, key string, creation Decision) error {
	var owner record.TenantID
	if b != nil {
		owner = b.Tenant
	} else {
		owner = a.Principal.Tenant.ID
	}
	if !grantsToOthers(a.ACL.Grants, owner) {
		return nil
	}
	// A bucket's WRITE grant includes choosing the ACL of what is written.
	if d := a.decide(action, b, key, nil); !d.Allowed && (d.Cause != NothingAllows || creation.Cause != BucketACL) {
		return d.refusal(action)
	}
	return nil
}
