// Package authn finds out who sent an S3 request, and from where.
//
// It reads the request's signature, looks up the key's secret, has package signature
// verify it, and fills in an access.Actor. What that actor may do is for the core to decide.
package authn

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/signature"
	"github.com/basaltstore/basalt/s3api/uri"
)

const headerPayloadDigest = "X-Amz-Content-Sha256"

// Service is the service that the scope of a version 4 signature must name.
type Service string

// The services that Basalt offers.
const (
	S3  Service = "s3"
	STS Service = "sts"
)

// Request is all that authentication reads.
type Request struct {
	HTTP    *http.Request
	Target  *uri.Target
	Service Service
	Regions []string // those that a signature may name; the first is the default
}

// Result is what authentication has found out, apart from the actor. It is filled
// in as far as authentication got, so that a refusal can be answered and audited.
type Result struct {
	Claim signature.Claim
	// KeyHash identifies the access key in the audit log. It is empty unless the key is known.
	KeyHash string
	// RightRegion is the region to sign for, if the signature names an unknown one.
	RightRegion string
}

// Authenticator checks signatures. It is safe for concurrent use.
type Authenticator struct {
	identities *identity.Registry
	verifier   signature.Verifier
}

// New returns an authenticator that accepts the registry's keys.
func New(identities *identity.Registry) *Authenticator {
	return &Authenticator{identities: identities}
}

// Authenticate verifies a signature in the request's header or query, and makes the key's
// holder the actor's principal. An unsigned request leaves the actor anonymous. The caller
// must have set actor.Now.
//
// digestBody returns the body's SHA-256 in hex. It is called only for a signature that covers
// the body without stating its digest.
//
// On success the x-amz-* values of the query have been added to the request's headers.
func (a *Authenticator) Authenticate(r Request, digestBody func() (string, error), actor *access.Actor, result *Result) (err error) {
	claim := &result.Claim
	if *claim, err = signature.Parse(r.HTTP, r.Target.Query); err != nil {
		return err
	}
	if claim.Version == signature.Anonymous {
		actor.Signature.Payload = r.HTTP.Header.Get(headerPayloadDigest)
		return copyQueryToHeaders(r, claim)
	}
	if claim.Version == signature.V4 && claim.Payload == "" {
		if claim.Payload, err = digestBody(); err != nil {
			return err
		}
	}
	credential, err := a.findKey(r, result)
	if err != nil {
		return err
	}
	if err := a.verifier.Verify(claim, r.HTTP, r.Target, credential.Secret, actor.Now); err != nil {
		return err
	}
	if err := admit(r, claim, credential.Principal, actor); err != nil {
		return err
	}
	return copyQueryToHeaders(r, claim)
}

// AuthenticateForm is Authenticate for a browser's form, whose signature covers its policy.
// field returns a field's value by its name in lower case. The caller must still enforce the policy.
func (a *Authenticator) AuthenticateForm(r Request, field func(name string) string, actor *access.Actor, result *Result) (err error) {
	claim := &result.Claim
	if *claim, err = signature.ParseForm(field); err != nil || claim.Version == signature.Anonymous {
		return err
	}
	credential, err := a.findKey(r, result)
	if err != nil {
		return err
	}
	if err := claim.VerifyForm(field("policy"), credential.Secret); err != nil {
		return err
	}
	if err := claim.CheckFormDate(actor.Now); err != nil {
		return err
	}
	return admit(r, claim, credential.Principal, actor)
}

// findKey checks the scope of result.Claim, and returns the key that it names.
func (a *Authenticator) findKey(r Request, result *Result) (credential identity.Credential, err error) {
	claim := &result.Claim
	if claim.Version == signature.V4 {
		if claim.Service != string(r.Service) {
			return credential, claim.WrongService(string(r.Service))
		}
		if !slices.Contains(r.Regions, claim.Region) {
			result.RightRegion = r.Regions[0]
			return credential, claim.WrongRegion(r.Regions[0])
		}
	}
	credential, err = a.identities.Lookup(r.HTTP.Context(), claim.AccessKey, claim.SessionToken)
	switch {
	case errors.Is(err, identity.ErrUnknownKey):
		err = s3err.InvalidAccessKeyID.New("The access key is unknown or has expired.").With("AWSAccessKeyId", claim.AccessKey)
	case errors.Is(err, identity.ErrBadToken):
		err = s3err.InvalidToken.New("The session token isn't valid for this access key.")
	case errors.Is(err, identity.ErrExpiredToken):
		err = s3err.ExpiredToken.New("The temporary credentials have expired.")
	case err == nil:
		result.KeyHash = credential.KeyHash
	}
	return credential, err
}

// admit tells the actor who made a verified claim and how, which a policy's conditions
// may ask. It then applies the tenant's limit on the rate of requests.
func admit(r Request, claim *signature.Claim, signer *identity.Principal, actor *access.Actor) error {
	actor.Principal = signer
	actor.Endpoint = cmp.Or(claim.Region, r.Regions[0])
	s := &actor.Signature
	*s = access.Signature{
		Version: [...]string{signature.V2: "AWS", signature.V4: "AWS4-HMAC-SHA256"}[claim.Version],
		Place:   [...]string{signature.InHeader: access.SignedInHeader, signature.InQuery: "REST-QUERY-STRING", signature.InForm: "POST"}[claim.Place],
		Date:    claim.Time,
		Payload: claim.Payload,
	}
	if claim.Version == signature.V2 {
		s.Date = actor.Now // Amazon gives a signature of version 2 the age 0.
		s.Payload = r.HTTP.Header.Get(headerPayloadDigest)
	}
	if claim.Place != signature.InHeader {
		s.Payload = signature.UnsignedPayload // The holder of a link or a form chooses the body.
	}
	return actor.Admit()
}

// copyQueryToHeaders lets the query's x-amz-* values stand for headers, because presigning
// moves those headers into the query.
func copyQueryToHeaders(r Request, claim *signature.Claim) error {
	for _, p := range r.Target.Query {
		if len(p.Name) < len("x-amz-") || !strings.EqualFold(p.Name[:len("x-amz-")], "x-amz-") {
			continue
		}
		if !claim.CoversQuery() {
			return s3err.AccessDenied.New("A signature of version 2 in a header doesn't cover x-amz-* values in the query.")
		}
		if name := http.CanonicalHeaderKey(p.Name); r.HTTP.Header[name] == nil {
			r.HTTP.Header[name] = []string{p.Value}
		}
	}
	return nil
}
