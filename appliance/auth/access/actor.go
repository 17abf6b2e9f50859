// Package access decides what a caller may do. It weighs the policies of the bucket, the caller's groups and
// session, the ACLs, the bucket's ownership control and public access block, and the appliance's own rules.
//
// Decisions are made inside the core's transactions, some under the writer's lock, so nothing here waits.
package access

import (
	"net/netip"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Actor is the catalog.Actor of one S3 request. It is not safe for concurrent use.
type Actor struct {
	Identities *identity.Set
	Principal  *identity.Principal // nil: anonymous
	Now        time.Time

	Source     netip.Addr
	Secure     bool   // TLS, to the appliance or to a trusted proxy
	TLSVersion uint16 // zero if unknown
	Endpoint   string // the region that the request addresses, which counts where there is no bucket
	Signature  Signature
	Wire       Wire

	// Expected holds x-amz-expected-bucket-owner and x-amz-source-expected-bucket-owner.
	Expected [2]Expectation

	// What the request wants to store, as far as it has been parsed.
	ACL       RequestedACL
	Tags      record.Pairs
	Retention record.Retention
	LegalHold record.LegalHold
	Region    string // a new bucket's LocationConstraint

	// NewBucket is the bucket that CreateBucket would make. Each of its settings takes a permission.
	NewBucket *record.Bucket

	// Stage says which step of a multipart upload the request is.
	Stage Stage

	// DeleteMatches holds, by key, the ETags on which the deletes of DeleteObjects or of a rename depend. If it
	// isn't nil, it gives their s3:if-match in place of the header.
	DeleteMatches map[string]string

	owner    record.TenantID
	admitted bool
	given    policy.FactMap // of Explain: facts in place of the request's
}

// Stage is a step of a multipart upload.
type Stage uint8

// The stages. Parts and the completion don't repeat the headers that were judged at the initiation.
const (
	Whole Stage = iota // no multipart upload
	Initiation
	Part
	Completion
)

// Wire gives a request's headers, by their lower-case names, and its query. A POST form's fields are headers.
type Wire interface {
	Header(name string) (string, bool)
	Query(name string) (string, bool)
}

// Signature describes how a request was signed. The zero value is not at all.
type Signature struct {
	Version string    // "AWS" or "AWS4-HMAC-SHA256"
	Place   string    // SignedInHeader, "REST-QUERY-STRING" or "POST"
	Date    time.Time // when it was made
	Payload string    // what it says of the body: a digest, or a word such as UNSIGNED-PAYLOAD
}

// SignedInHeader is the Place of a signature in the Authorization header.
const SignedInHeader = "REST-HEADER"

// Expectation is the account that a client says must own a bucket. An empty Owner expects nothing.
type Expectation struct{ Bucket, Owner string }

// Admit counts a signed request against its tenant's rate limit. Call it once the signature has been
// verified, or a stranger could use up the allowance. Authorize counts anonymous requests itself.
func (a *Actor) Admit() error {
	if a.Principal == nil {
		return nil
	}
	return a.Principal.Tenant.Admit(a.Now)
}

// Owner returns the tenant of the first bucket that Authorize was asked about, or nil.
func (a *Actor) Owner() *identity.Tenant { return a.Identities.TenantByID(a.owner) }

// Authorize implements catalog.Actor.
func (a *Actor) Authorize(action policy.Action, b *catalog.Bucket, key string, v *record.Version) error {
	if b != nil && a.owner == "" {
		a.owner = b.Tenant
	}
	if a.Principal == nil && !a.admitted {
		if owner := a.Owner(); owner != nil {
			if err := owner.AdmitAnonymous(a.Now); err != nil {
				return err
			}
			a.admitted = true
		}
	}
	if err := a.checkReplica(action, b, key, v); err != nil {
		return err
	}
	if a.ACL.Grants == nil && len(a.Tags) == 0 && a.Expected[0].Owner == "" && a.Expected[1].Owner == "" &&
		isUnrestrictedRoot(a.Identities, a.Principal, action, b) {
		return nil
	}
	d := a.decide(action, b, key, v)
	if !d.Allowed {
		return d.refusal(action)
	}
	if err := a.checkSettings(action, b, key); err != nil {
		return err
	}
	return a.checkRequestedACL(action, b, key, d)
}

// fromMirror reports whether the request says that another server's mirror sent it. A presigned link
// or a form can't say so: whoever holds one could add the header.
func (a *Actor) fromMirror() bool {
	if a.Wire == nil || a.Signature.Place != SignedInHeader {
		return false
	}
	_, marked := a.Wire.Header("X-Ntap-Sg-Replica")
	return marked
}

// checkReplica asks a further permission of a change that would pass by the bucket's mirror.
// To ignore the header instead would send an object back and forth between two mirrors for ever.
func (a *Actor) checkReplica(action policy.Action, b *catalog.Bucket, key string, v *record.Version) error {
	if b == nil || b.Settings[record.SettingReplication] == nil || !a.fromMirror() {
		return nil
	}
	switch action {
	case policy.PutObject:
		return a.Authorize(policy.ReplicateObject, b, key, v)
	case policy.DeleteObject:
		return a.Authorize(policy.ReplicateDelete, b, key, v)
	default:
		return nil
	}
}

// Restricted implements catalog.Actor.
func (a *Actor) Restricted(b *catalog.Bucket) bool { return restricted(a.Identities, a.Principal, b) }

func restricted(set *identity.Set, p *identity.Principal, b *catalog.Bucket) bool {
	for _, action := range [...]policy.Action{policy.GetObject, policy.PutObject, policy.PutOverwriteObject, policy.DeleteObject} {
		if !isUnrestrictedRoot(set, p, action, b) {
			return true
		}
	}
	return false
}

// Origin implements catalog.Actor.
func (a *Actor) Origin() catalog.Origin {
	if a.Principal == nil {
		return catalog.Origin{Address: a.Source}
	}
	return catalog.Origin{Tenant: a.Principal.Tenant.ID, Principal: a.Principal.ARN(), Address: a.Source, Replica: a.fromMirror()}
}

// isUnrestrictedRoot recognizes the common case, which needs no evaluation: a tenant's root acts in one of
// its own buckets, and no policy can deny the action.
func isUnrestrictedRoot(set *identity.Set, p *identity.Principal, action policy.Action, b *catalog.Bucket) bool {
	if b == nil || !p.IsRoot() || p.Tenant.ID != b.Tenant || !action.Valid() || prevented(set, action) {
		return false
	}
	bucketPolicy, err := PolicyOf(b)
	return err == nil && !bucketPolicy.MayDeny(action)
}

func prevented(set *identity.Set, action policy.Action) bool {
	return set.PreventClientModification && (action == policy.PutOverwriteObject || action == policy.DeleteBucket)
}

// refusal tells the client what was refused but not by whom: a policy's contents are its owner's business.
func (d *Decision) refusal(action policy.Action) error {
	switch {
	case d.Cause == ForeignPolicyCall:
		return fault.New(fault.NotAllowed, "only the bucket's own tenant can get, put or delete its policy")
	case d.Cause == OversizedValue:
		return fault.Newf(fault.Denied, "access denied: a value that a policy examines has over %d bytes", maxFactBytes)
	case action == policy.PutOverwriteObject:
		return fault.New(fault.Denied, "access denied: the object exists and may not be overwritten")
	default:
		return fault.New(fault.Denied, "access denied: "+action.String())
	}
}
