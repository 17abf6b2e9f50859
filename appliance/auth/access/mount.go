package access

import (
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Mount is the catalog.Actor of a mount: a tenant's root on a secure connection, as the identities in force
// have it at each call. So a bucket policy's denies bind it. It is safe for concurrent use.
type Mount struct {
	Identities *identity.Registry
	Tenant     record.TenantID
	Now        func() time.Time
}

// Principal returns the tenant's root, or nil if the tenant has left the configuration.
func (m *Mount) Principal() *identity.Principal { return m.root(m.Identities.Current()) }

func (m *Mount) root(set *identity.Set) *identity.Principal {
	if t := set.TenantByID(m.Tenant); t != nil {
		return t.Root()
	}
	return nil
}

// Authorize implements catalog.Actor.
func (m *Mount) Authorize(action policy.Action, b *catalog.Bucket, key string, v *record.Version) error {
	set := m.Identities.Current()
	root := m.root(set)
	switch {
	case root == nil:
		return fault.New(fault.Denied, "the mount's tenant is not in the configuration")
	case action == policy.BypassGovernanceRetention: // no system call can ask for it
		return catalog.System{}.Authorize(action, b, key, v)
	case isUnrestrictedRoot(set, root, action, b):
		return nil
	}
	actor := Actor{Identities: set, Principal: root, Now: m.Now(), Secure: true}
	return actor.Authorize(action, b, key, v)
}

// Restricted implements catalog.Actor.
func (m *Mount) Restricted(b *catalog.Bucket) bool {
	set := m.Identities.Current()
	return restricted(set, m.root(set), b)
}

// Origin implements catalog.Actor.
func (m *Mount) Origin() catalog.Origin {
	root := policy.Principal{Role: policy.Root, Account: string(m.Tenant)}
	return catalog.Origin{Tenant: m.Tenant, Principal: root.ARN()}
}
