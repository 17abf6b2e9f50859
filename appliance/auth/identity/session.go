package identity

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// The lifetimes of temporary credentials.
const (
	MinSession     = 15 * time.Minute
	DefaultSession = time.Hour
	MaxSession     = 12 * time.Hour
)

// maxSessionName is the most bytes of a name that goes into a token.
const maxSessionName = 256

// Terms is what a caller asks of temporary credentials.
type Terms struct {
	// Role is the ARN of a group to assume. Anything but an identity's ARN, or the caller's own ARN, keeps
	// the caller's permissions: SDKs insist on a value, so that clients send placeholders.
	Role     string
	Name     string // tells apart the sessions of one group, in aws:userid; optional
	Policy   string // a session policy; optional
	Duration time.Duration
	Facts    policy.Facts // for the conditions of a trust policy
}

// Session is a set of temporary credentials.
type Session struct {
	Key
	Token     string
	Principal *Principal
}

// Assume issues temporary credentials to the holder of a long-lived key, who has proved to be that.
func (r *Registry) Assume(ctx context.Context, accessKey string, terms Terms) (Session, error) {
	k := r.Current().keys[accessKey]
	if k == nil {
		return Session{}, fault.New(fault.Denied, "only a long-lived key can obtain temporary credentials")
	}
	p, err := r.holder(ctx, k)
	if err != nil {
		return Session{}, err
	}
	return r.issue(p, claims{tenant: k.tenant.ID, parent: k.Access, proof: k.proof(p)}, terms, k.Expires)
}

// SignIn issues temporary credentials to a user of the tenant's directory who knows their password.
func (r *Registry) SignIn(ctx context.Context, t *Tenant, name, password string, terms Terms) (Session, error) {
	if t.directory == nil {
		return Session{}, errWrongPassword
	}
	found, err := t.directory.signIn(ctx, name, password, r.now)
	if err != nil {
		return Session{}, r.logDirectoryError(t, err)
	}
	if found.proof == "" {
		return Session{}, r.logDirectoryError(t, &DirectoryError{errNoUUID})
	}
	return r.issue(r.federatedPrincipal(t, found), claims{tenant: t.ID, user: found.name, proof: found.proof}, terms, time.Time{})
}

// proof returns a value that changes with the key's secret or holder. A session carries it, and so ends
// when either changes.
func (k *key) proof(p *Principal) string {
	sum := sha256.Sum256([]byte(k.Secret + "\x00" + p.URN() + "\x00" + p.UUID))
	return string(sum[:16])
}

func (r *Registry) issue(p *Principal, c claims, terms Terms, latest time.Time) (Session, error) {
	if terms.Duration < MinSession || terms.Duration > MaxSession {
		return Session{}, fault.Newf(fault.InvalidArgument, "a session lasts from %.0f to %.0f seconds",
			MinSession.Seconds(), MaxSession.Seconds())
	}
	sealKey := r.sealKey.Load()
	if sealKey == nil {
		return Session{}, errNoSealKey
	}
	k := NewKey()
	k.Access, k.Expires = "ASIA"+k.Access[4:], r.now().Add(terms.Duration).Truncate(time.Second)
	if !latest.IsZero() && latest.Before(k.Expires) {
		k.Expires = latest
	}
	c.secret, c.issued, c.expires, c.policy = k.Secret, r.now().Truncate(time.Second), k.Expires, terms.Policy
	if _, _, named := policy.SplitIdentity(terms.Role); named && terms.Role != p.ARN() && terms.Role != p.URN() {
		c.role, c.name = terms.Role, terms.Name
	}
	if len(c.name) > maxSessionName {
		return Session{}, fault.Newf(fault.InvalidArgument, "a session's name has at most %d bytes", maxSessionName)
	}
	if terms.Role != "" && r.Current().deniesAssuming(p, &terms) {
		return Session{}, fault.New(fault.Denied, "access denied: sts:AssumeRole")
	}
	principal, err := r.Current().sessionPrincipal(p, &c, &policy.Request{Facts: terms.Facts})
	if err != nil {
		return Session{}, err
	}
	token, err := sealKey.seal(&c, k.Access)
	return Session{Key: k, Token: token, Principal: principal}, err
}

// lookupSession derives the principal afresh, so that a session has no more than its owner has now.
func (r *Registry) lookupSession(ctx context.Context, accessKey, token string) (Credential, error) {
	c, ok := r.sealKey.Load().open(token, accessKey)
	if !ok {
		return Credential{}, ErrBadToken
	}
	if !r.now().Before(c.expires) {
		return Credential{}, ErrExpiredToken
	}
	set := r.Current()
	p, err := r.owner(ctx, set, &c)
	if err == nil {
		p, err = set.sessionPrincipal(p, &c, &policy.Request{Settled: policy.AllKeys})
	}
	if err != nil {
		return Credential{}, err
	}
	return Credential{Secret: c.secret, Principal: p, KeyHash: KeyHash(accessKey)}, nil
}

var errNoUUID = errors.New("the user's entry shows no UUID, so a session could pass to the next holder of the name; check uuid_attribute")

var errRevoked = fault.New(fault.Denied, "the key or user that obtained these temporary credentials is gone")

func (r *Registry) owner(ctx context.Context, set *Set, c *claims) (*Principal, error) {
	if k := set.keys[c.parent]; k != nil {
		p, err := r.holder(ctx, k)
		if errors.Is(err, ErrUnknownKey) || err == nil && k.proof(p) != c.proof {
			return nil, errRevoked
		}
		return p, err
	}
	t := set.byID[c.tenant]
	if c.parent != "" || t == nil {
		return nil, errRevoked
	}
	p, err := r.federatedUser(ctx, t, c.user)
	if err == nil && (c.proof == "" || p.proof != c.proof) {
		return nil, errRevoked // the name has passed to somebody else
	}
	return p, err
}

func (s *Set) sessionPrincipal(owner *Principal, c *claims, trust *policy.Request) (*Principal, error) {
	p := *owner
	if c.role != "" {
		t, g := s.role(c.role)
		trust.Principal = &owner.Principal
		if g == nil || !g.admits(owner, t, trust) {
			return nil, fault.Newf(fault.Denied, "%s may not assume %s, or there is no such group", owner.ARN(), c.role)
		}
		if slices.Contains(owner.MemberOf, g) && g.trust == nil {
			p.MemberOf = narrowed(owner.MemberOf, g)
		} else {
			p = *t.principal(policy.AssumedGroup, g.Name, "")
			p.AuditName, p.RoleSession = owner.AuditName, p.derivedUUID()+":"+c.name
			p.join(g)
		}
	}
	p.Issued = c.issued
	if c.policy == "" {
		return &p, nil
	}
	var err error
	p.Session, err = policy.ParseSession([]byte(c.policy))
	return &p, err
}

// deniesAssuming reports whether one of the caller's groups forbids the role, under any of its names.
func (s *Set) deniesAssuming(p *Principal, terms *Terms) bool {
	arns := []string{terms.Role}
	if t, g := s.role(terms.Role); g != nil {
		prefix := "arn:aws:iam::" + string(t.ID)
		arns = []string{prefix + ":role/" + g.Name, prefix + ":group/" + g.Name}
		if g.Federated {
			arns = []string{prefix + ":federated-group/" + g.Name, prefix + ":federated-group/" + groupKey(g.Name)}
		}
	}
	request := policy.Request{Principal: &p.Principal, Facts: terms.Facts}
	return slices.ContainsFunc(p.MemberOf, func(g *Group) bool { return g.Policy.DeniesAssuming(&request, arns) })
}

// narrowed returns the groups of a session that has assumed one group. The caller's other groups keep their
// denies: a member needs no trust to assume a group, and must not be able to shed a deny by doing so.
func narrowed(groups []*Group, keep *Group) []*Group {
	result := make([]*Group, len(groups))
	for i, g := range groups {
		result[i] = g
		if g != keep {
			result[i] = g.onlyDenies()
		}
	}
	return result
}

func (s *Set) role(arn string) (*Tenant, *Group) {
	account, rest, _ := policy.SplitIdentity(arn)
	t := s.byID[record.TenantID(account)]
	if t == nil {
		return nil, nil
	}
	switch kind, name, _ := strings.Cut(rest, "/"); kind {
	case "group", "role":
		return t, t.groups[name]
	case "federated-group":
		return t, t.federated[groupKey(name)]
	default:
		return nil, nil
	}
}

// admits reports whether a caller may assume the group. If the group has a trust policy, that alone
// decides. Otherwise the group is open to its members and its tenant's root.
func (g *Group) admits(p *Principal, t *Tenant, trust *policy.Request) bool {
	if g.trust != nil {
		return g.trust.Trusts(trust)
	}
	return p == t.root || slices.Contains(p.MemberOf, g)
}
