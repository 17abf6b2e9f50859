package s3api

import (
	"cmp"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/signature"
)

// authenticate proves the request's signature, and leaves the actor anonymous if there is none.
func (r *request) authenticate() (err error) {
	if r.claim, err = signature.Parse(r.in, r.target.Query); err != nil {
		return err
	}
	if r.claim.Version != signature.Anonymous {
		if r.claim.Version == signature.V4 && r.claim.Payload == "" {
			if r.claim.Payload, err = r.digestBody(); err != nil {
				return err
			}
		}
		err = r.prove(func(secret string) error {
			return r.handler.verifier.Verify(&r.claim, r.in, &r.target, secret, r.actor.Now)
		})
		if err != nil {
			return err
		}
	} else {
		r.actor.Signature.Payload = r.header("X-Amz-Content-Sha256")
	}
	return r.adoptQuery()
}

// prove makes the claim's key holder the actor, if verify accepts the key's secret.
func (r *request) prove(verify func(secret string) error) error {
	if err := r.checkScope(); err != nil {
		return err
	}
	credential, err := r.handler.config.Identities.Lookup(r.ctx, r.claim.AccessKey, r.claim.SessionToken)
	switch {
	case errors.Is(err, identity.ErrUnknownKey):
		return s3err.InvalidAccessKeyID.New("The access key is unknown or has expired.").With("AWSAccessKeyId", r.claim.AccessKey)
	case errors.Is(err, identity.ErrBadToken):
		return s3err.InvalidToken.New("The session token isn't valid for this access key.")
	case errors.Is(err, identity.ErrExpiredToken):
		return s3err.ExpiredToken.New("The temporary credentials have expired.")
	case err != nil:
		return err
	}
	r.event.KeyHash = credential.KeyHash
	if err := verify(credential.Secret); err != nil {
		return err
	}
	r.actor.Principal = credential.Principal
	r.describeSignature()
	return r.actor.Admit()
}

// describeSignature tells the actor how the proven claim was signed.
func (r *request) describeSignature() {
	c, s := &r.claim, &r.actor.Signature
	*s = access.Signature{
		Version: [...]string{signature.V2: "AWS", signature.V4: "AWS4-HMAC-SHA256"}[c.Version],
		Place:   [...]string{signature.InHeader: access.SignedInHeader, signature.InQuery: "REST-QUERY-STRING", signature.InForm: "POST"}[c.Place],
		Date:    c.Time,
		Payload: c.Payload,
	}
	if c.Version == signature.V2 {
		s.Date, s.Payload = r.actor.Now, r.header("X-Amz-Content-Sha256") // Amazon gives it the age 0
	}
	r.actor.Endpoint = cmp.Or(c.Region, r.options.Regions[0])
	if c.Place != signature.InHeader {
		s.Payload = signature.UnsignedPayload // whatever the holder of the link or form says
	}
}

func (r *request) checkScope() error {
	service := "s3"
	if r.op.credentials == signedForSTS {
		service = "sts"
	}
	switch {
	case r.claim.Version != signature.V4:
		return nil
	case r.claim.Service != service:
		return r.claim.WrongService(service)
	case !slices.Contains(r.options.Regions, r.claim.Region):
		r.set(headerBucketRegion, r.options.Regions[0]) // the answer to a HEAD has no body to say it in
		return r.claim.WrongRegion(r.options.Regions[0])
	default:
		return nil
	}
}

// adoptQuery lets the query's x-amz-* values stand for headers, which is where presigning moves them.
func (r *request) adoptQuery() error {
	for _, p := range r.target.Query {
		if len(p.Name) < len("x-amz-") || !strings.EqualFold(p.Name[:len("x-amz-")], "x-amz-") {
			continue
		}
		if !r.claim.CoversQuery() {
			return s3err.AccessDenied.New("A signature of version 2 in a header doesn't cover x-amz-* values in the query.")
		}
		if name := http.CanonicalHeaderKey(p.Name); r.headers[name] == nil {
			r.headers[name] = []string{p.Value}
		}
	}
	return nil
}

// describeConnection tells the actor where the request comes from.
func (r *request) describeConnection() {
	r.actor.Identities, r.actor.Wire = r.handler.config.Identities.Current(), r
	peer, _ := netip.ParseAddrPort(r.in.RemoteAddr) // a zero address matches no policy's condition
	r.actor.Source = peer.Addr().Unmap()
	if r.in.TLS != nil {
		r.actor.Secure, r.actor.TLSVersion = true, r.in.TLS.Version
	}
	if !r.trusts(r.actor.Source) {
		return
	}
	r.event.Proxy = r.actor.Source
	// A proxy may add its line to one that the client sent, so all must agree.
	if schemes := r.list("X-Forwarded-Proto"); len(schemes) > 0 {
		plain := slices.ContainsFunc(schemes, func(scheme string) bool { return !strings.EqualFold(scheme, "https") })
		r.actor.Secure, r.actor.TLSVersion = !plain, 0
	}
	// Each proxy appends its peer, so the list is true only from the right, as far as the proxies are trusted.
	for _, hop := range slices.Backward(r.list("X-Forwarded-For")) {
		if r.actor.Source = parseHop(hop); !r.trusts(r.actor.Source) {
			return
		}
	}
}

func parseHop(hop string) netip.Addr {
	if withPort, err := netip.ParseAddrPort(hop); err == nil {
		return withPort.Addr().Unmap()
	}
	address, _ := netip.ParseAddr(hop) // zero if the proxy doesn't know
	return address.Unmap()
}

func (r *request) trusts(address netip.Addr) bool {
	return slices.ContainsFunc(r.options.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(address) })
}
