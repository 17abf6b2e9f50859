package identity

import (
	"crypto/sha256"
	"encoding/base64"
	"time"

	"github.com/google/uuid"
	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Tenant is an account. It doesn't change once it is in a Registry.
type Tenant struct {
	ID    record.TenantID
	Name  string
	Email string
	TenantSettings

	root      *Principal
	users     map[string]*Principal
	groups    map[string]*Group
	federated map[string]*Group // by groupKey
	directory *directory

	// Strangers have an allowance of their own, so that they can't use up the tenant's.
	signed, anonymous *rate.Limiter
}

// Root returns the tenant's root.
func (t *Tenant) Root() *Principal { return t.root }

// BucketQuotaBytes returns the quota of the tenant's bucket with the name given, or zero if it has none.
func (t *Tenant) BucketQuotaBytes(name string) int64 { return t.BucketQuotas[name] }

// Admit counts one request signed by the tenant, or fails with fault.SlowDown.
func (t *Tenant) Admit(now time.Time) error { return admit(t.signed, now) }

// AdmitAnonymous counts one unsigned request to a bucket of the tenant, or fails with fault.SlowDown.
func (t *Tenant) AdmitAnonymous(now time.Time) error { return admit(t.anonymous, now) }

func admit(limiter *rate.Limiter, now time.Time) error {
	if limiter == nil || limiter.AllowN(now, 1) {
		return nil
	}
	return fault.Newf(fault.SlowDown, "the tenant is limited to %d requests a second", limiter.Burst())
}

// Group is a group of a tenant.
type Group struct {
	Name      string
	Federated bool
	Policy    *policy.Policy

	trust *policy.Policy
}

// onlyDenies returns a stand-in for the group that allows nothing and makes nobody a member.
func (g *Group) onlyDenies() *Group {
	return &Group{Name: g.Name, Federated: g.Federated, Policy: g.Policy.Denies()}
}

// Principal is an authenticated caller. It is immutable.
type Principal struct {
	policy.Principal
	Tenant   *Tenant
	MemberOf []*Group // those of its groups that the configuration declares

	// AuditName is the URN of the person behind the request, also when they have assumed a group.
	AuditName string

	Session *policy.Policy // of temporary credentials: the most that they may do; nil sets no limit

	proof string // of a federated user: tells the entry from a later one of the same name
}

// derivedUUID returns the UUID of a user or a group that has been given none.
func (p *Principal) derivedUUID() string {
	return uuid.NewSHA1(uuid.NameSpaceURL, []byte(p.URN())).String()
}

// IsRoot reports whether the caller is a tenant's root with nothing taken away.
func (p *Principal) IsRoot() bool { return p != nil && p.Role == policy.Root && p.Session == nil }

func (t *Tenant) principal(role policy.Role, name, uuid string) *Principal {
	p := &Principal{Principal: policy.Principal{Role: role, Account: string(t.ID), Name: name, UUID: uuid}, Tenant: t}
	p.AuditName = p.URN()
	return p
}

func (p *Principal) join(g *Group) {
	p.MemberOf = append(p.MemberOf, g)
	if g.Federated {
		p.FederatedGroups = append(p.FederatedGroups, g.Name)
	} else {
		p.Groups = append(p.Groups, g.Name)
	}
}

// Credential is what an access key stands for.
type Credential struct {
	Secret    string
	Principal *Principal
	// KeyHash stands for the access key in the audit log.
	KeyHash string
}

// KeyHash returns what the audit log shows in place of an access key.
func KeyHash(accessKey string) string {
	sum := sha256.Sum256([]byte(accessKey))
	return base64.RawURLEncoding.EncodeToString(sum[:15])
}
