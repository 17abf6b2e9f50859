package access

import (
	"slices"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Cause is the rule that settled a decision.
type Cause uint8

// The causes.
const (
	NothingAllows Cause = iota
	OwnRoot
	RootKeepsPolicy
	OverwriteByDefault
	BucketPolicy
	GroupPolicy
	SessionPolicy
	OutsideSession
	BucketACL
	ObjectACL
	PublicRestricted
	ForeignPolicyCall
	ModificationPrevented
	TenantRemoved
	UnexpectedOwner
	UnreadablePolicy
	OversizedValue
)

// Decision is the answer to one question, with its reason.
type Decision struct {
	Allowed bool
	Cause   Cause
	Group   string         // of GroupPolicy
	Verdict policy.Verdict // of a policy
}

func allowedBy(c Cause) Decision { return Decision{Allowed: true, Cause: c} }

func byPolicy(c Cause, v policy.Verdict) Decision {
	return Decision{Allowed: v.Effect == policy.Allow, Cause: c, Verdict: v}
}

// question is one permission asked for by an actor. It answers the policies' questions in turn.
type question struct {
	*Actor
	request   policy.Request
	bucket    *catalog.Bucket // nil for a call to the service
	version   *record.Version
	creates   bool // the value of s3:ObjectCreationOperation
	oversized bool
}

// atCreation holds the keys whose headers only CreateMultipartUpload carries.
const atCreation policy.KeySet = 1<<policy.KeyACL | 1<<policy.KeyGrantRead | 1<<policy.KeyGrantWrite |
	1<<policy.KeyGrantReadACP | 1<<policy.KeyGrantWriteACP | 1<<policy.KeyGrantFullControl |
	1<<policy.KeyEncryption | 1<<policy.KeyCustomerAlgorithm | 1<<policy.KeyKMSKeyID | 1<<policy.KeyStorageClass |
	1<<policy.KeyRedirectLocation | 1<<policy.KeyRequestObjectTag | 1<<policy.KeyRequestObjectTagKeys |
	1<<policy.KeyLockMode | 1<<policy.KeyLockRetainUntil | 1<<policy.KeyLockRemainingDays | 1<<policy.KeyLockLegalHold

// decide answers whether the actor has one permission. For CreateBucket the bucket is nil, and the key is
// the new bucket's name.
func (a *Actor) decide(action policy.Action, b *catalog.Bucket, key string, v *record.Version) Decision {
	q := &question{Actor: a, bucket: b, version: v, creates: a.Stage == Whole || a.Stage == Completion}
	q.request = policy.Request{Principal: &policy.Principal{}, Action: action, Bucket: key, Facts: q}
	if a.Principal != nil {
		q.request.Principal = &a.Principal.Principal
	}
	if b != nil {
		q.request.Bucket, q.request.Key = b.Name, key
	}
	if (a.Stage == Part || a.Stage == Completion) && action == policy.PutObject {
		q.request.Settled = atCreation
	}
	if d, refused := q.checkFixedRules(); refused {
		return d
	}
	d := q.evaluatePolicies()
	if d.Allowed && a.Stage == Initiation && action == policy.PutObject && q.testsHeadersAtCompletion() {
		// The completion won't have the headers, so such a statement is judged here, as it would be there.
		q.creates, q.request.Settled = true, 1<<policy.KeyIfMatch|1<<policy.KeyIfNoneMatch
		d = q.evaluatePolicies()
	}
	switch {
	case q.oversized:
		return Decision{Cause: OversizedValue}
	case d.Allowed && !q.ownTenant() && isPolicyCall(action):
		return Decision{Cause: ForeignPolicyCall}
	default:
		return d
	}
}

// testsHeadersAtCompletion reports whether a statement ties a header of the initiation to s3:ObjectCreationOperation.
func (q *question) testsHeadersAtCompletion() bool {
	ties := func(p *policy.Policy) bool { return p.Combines(policy.KeyObjectCreation, atCreation) }
	if bucketPolicy, err := PolicyOf(q.bucket); err == nil && ties(bucketPolicy) {
		return true
	}
	p := q.Principal
	return p != nil && (ties(p.Session) || slices.ContainsFunc(p.MemberOf, func(g *identity.Group) bool { return ties(g.Policy) }))
}

// checkFixedRules applies the rules that no policy can lift.
func (q *question) checkFixedRules() (Decision, bool) {
	switch {
	case !q.request.Action.Valid():
		return Decision{}, true
	case prevented(q.Identities, q.request.Action):
		return Decision{Cause: ModificationPrevented}, true
	case q.bucket == nil:
		return Decision{}, q.Principal == nil
	case q.Identities.TenantByID(q.bucket.Tenant) == nil:
		return Decision{Cause: TenantRemoved}, true
	}
	for _, e := range q.Expected {
		if e.Owner != "" && e.Bucket == q.bucket.Name && e.Owner != string(q.bucket.Tenant) {
			return Decision{Cause: UnexpectedOwner}, true
		}
	}
	return Decision{}, false
}

func (q *question) ownTenant() bool {
	return q.Principal != nil && (q.bucket == nil || q.bucket.Tenant == q.Principal.Tenant.ID)
}

func isPolicyCall(a policy.Action) bool {
	return a == policy.GetBucketPolicy || a == policy.PutBucketPolicy || a == policy.DeleteBucketPolicy
}

// isAlwaysAllowedToRoot reports whether a tenant's root may do something whatever the policies say. Those
// actions are StorageGRID's own bucket calls, and the ones that replace a policy which locks everybody out.
func isAlwaysAllowedToRoot(a policy.Action) bool {
	switch a {
	case policy.GetBucketConsistency, policy.PutBucketConsistency,
		policy.GetBucketLastAccessTime, policy.PutBucketLastAccessTime,
		policy.GetBucketCompliance, policy.PutBucketCompliance, policy.GetBucketMetadataNotification,
		policy.PutBucketMetadataNotification, policy.DeleteBucketMetadataNotification:
		return true
	default:
		return isPolicyCall(a)
	}
}

// evaluatePolicies looks for a deny in any policy, and then for something that allows.
func (q *question) evaluatePolicies() Decision {
	var session *policy.Policy
	if q.Principal != nil {
		session = q.Principal.Session
	}
	limit := session.Evaluate(&q.request)
	withinSession := session == nil || limit.Effect == policy.Allow
	if limit.Effect == policy.Deny {
		return byPolicy(SessionPolicy, limit)
	}
	if withinSession && q.ownTenant() && q.Principal.Role == policy.Root && isAlwaysAllowedToRoot(q.request.Action) {
		return allowedBy(RootKeepsPolicy)
	}
	bucketPolicy, err := PolicyOf(q.bucket)
	if err != nil {
		return Decision{Cause: UnreadablePolicy}
	}
	byBucket, own := byPolicy(BucketPolicy, bucketPolicy.Evaluate(&q.request)), q.ownRights()
	switch {
	case byBucket.Verdict.Effect == policy.Deny:
		return byBucket
	case own.Verdict.Effect == policy.Deny:
		return own
	case q.request.Action == policy.PutOverwriteObject:
		return allowedBy(OverwriteByDefault)
	case !withinSession:
		return Decision{Cause: OutsideSession}
	case own.Allowed && q.ownTenant():
		return own
	}
	if byBucket.Allowed && !q.ownTenant() && bucketPolicy.Public() && q.bucket.PublicAccess&record.RestrictPublicBuckets != 0 {
		byBucket = Decision{Cause: PublicRestricted}
	}
	if byBucket.Allowed {
		return byBucket
	}
	if byACL := q.byACL(own.Allowed); byACL.Allowed || byBucket.Cause != PublicRestricted {
		return byACL
	}
	return byBucket
}

// ownRights is what the caller's own tenant lets the caller do.
func (q *question) ownRights() Decision {
	var groups []*identity.Group
	var d Decision
	if p := q.Principal; p != nil {
		groups = p.MemberOf
		if p.Role == policy.Root {
			d = allowedBy(OwnRoot)
		}
	}
	for _, g := range groups {
		if verdict := g.Policy.Evaluate(&q.request); verdict.Effect > d.Verdict.Effect {
			d = byPolicy(GroupPolicy, verdict)
			d.Group = g.Name
		}
	}
	return d
}
