package identity

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Set is a compiled Config.
type Set struct {
	// PreventClientModification denies overwrites and DeleteBucket to everyone.
	PreventClientModification bool

	tenants []*Tenant
	byID    map[record.TenantID]*Tenant
	byName  map[string]*Tenant
	byEmail map[string]*Tenant
	keys    map[string]*key
}

// key is a long-lived key. A federated user's has no Principal, as that is the directory's to say.
type key struct {
	Key
	hash      string
	tenant    *Tenant
	principal *Principal
	federated string
	uuid      string // if set, the only entry of the directory that may hold the key
}

// Compile checks a configuration. It reaches no directory, and its errors hold no secret.
func Compile(c Config) (*Set, error) {
	s := &Set{
		PreventClientModification: c.PreventClientModification,

		byID: map[record.TenantID]*Tenant{}, byName: map[string]*Tenant{}, byEmail: map[string]*Tenant{},
		keys: map[string]*key{},
	}
	for i := range c.Tenants {
		if err := s.addTenant(&c.Tenants[i]); err != nil {
			return nil, fmt.Errorf("tenant %q: %w", c.Tenants[i].Name, err)
		}
	}
	return s, nil
}

// Tenants returns every tenant, in the order of the configuration.
func (s *Set) Tenants() []*Tenant { return s.tenants }

// TenantByID returns a tenant, or nil.
func (s *Set) TenantByID(id record.TenantID) *Tenant { return s.byID[id] }

// TenantByName returns a tenant, or nil.
func (s *Set) TenantByName(name string) *Tenant { return s.byName[name] }

// TenantByEmail returns a tenant, or nil. Case doesn't matter.
func (s *Set) TenantByEmail(address string) *Tenant { return s.byEmail[strings.ToLower(address)] }

// OnlyFederated returns the tenant that has a directory, or nil unless there is exactly one.
func (s *Set) OnlyFederated() (only *Tenant) {
	for _, t := range s.tenants {
		if t.directory != nil && only != nil {
			return nil
		} else if t.directory != nil {
			only = t
		}
	}
	return only
}

func (s *Set) addTenant(c *TenantConfig) error {
	if s.byID[c.ID] != nil || s.byName[c.Name] != nil || s.TenantByEmail(c.Email) != nil {
		return errors.New("another tenant has the same name, id or email")
	}
	t := &Tenant{
		ID: c.ID, Name: c.Name, Email: c.Email, TenantSettings: c.TenantSettings,
		users: map[string]*Principal{}, groups: map[string]*Group{}, federated: map[string]*Group{},
	}
	t.MaxBuckets = cmp.Or(t.MaxBuckets, DefaultMaxBuckets)
	t.root = t.principal(policy.Root, "root", "")
	if n := c.RequestsPerSecond; n > 0 {
		t.signed, t.anonymous = rate.NewLimiter(rate.Limit(n), n), rate.NewLimiter(rate.Limit(n), n)
	}
	s.tenants, s.byID[t.ID], s.byName[t.Name] = append(s.tenants, t), t, t
	if t.Email != "" {
		s.byEmail[strings.ToLower(t.Email)] = t
	}
	if c.LDAP != nil {
		var err error
		if t.directory, err = newDirectory(*c.LDAP); err != nil {
			return fmt.Errorf("ldap: %w", err)
		}
	}
	for _, g := range c.Groups {
		if err := t.addGroup(g); err != nil {
			return fmt.Errorf("group %q: %w", g.Name, err)
		}
	}
	for _, u := range c.Users {
		if err := s.addUser(t, u); err != nil {
			return fmt.Errorf("user %q: %w", u.Name, err)
		}
	}
	return s.addKeys(c.Keys, key{tenant: t, principal: t.root})
}

// ParseGroupPolicy reads the name of a ready-made policy, or JSON. Nothing at all is the policy "none".
func ParseGroupPolicy(text string) (*policy.Policy, error) {
	if preset, ok := policy.Preset(text); ok {
		text = preset
	} else if text != "" && !strings.Contains(text, "{") {
		return nil, errors.New(`needs JSON, or one of "none", "read-only", "full-access" and "ransomware-mitigation"`)
	}
	if text == "" {
		return nil, nil //nolint:nilnil // a nil Policy is the one with no statements
	}
	return policy.ParseGroup([]byte(text))
}

var errNoDirectory = errors.New("it is federated, but the tenant has no directory")

func (t *Tenant) addGroup(c GroupConfig) (err error) {
	g := &Group{Name: c.Name, Federated: c.Federated}
	if g.Policy, err = ParseGroupPolicy(c.Policy); err != nil {
		return fmt.Errorf("policy: %w", err)
	}
	if c.Trust != "" {
		if g.trust, err = policy.ParseTrust([]byte(c.Trust)); err != nil {
			return fmt.Errorf("trust policy: %w", err)
		}
	}
	groups, name := t.groups, c.Name
	if c.Federated {
		if t.directory == nil {
			return errNoDirectory
		}
		groups, name = t.federated, groupKey(name)
	}
	if groups[name] != nil {
		return errors.New("it is declared twice")
	}
	groups[name] = g
	return nil
}

func (s *Set) addUser(t *Tenant, c UserConfig) error {
	switch {
	case c.Federated && t.directory == nil:
		return errNoDirectory
	case c.Federated && len(c.Groups) > 0:
		return errors.New("a federated user's groups come from the directory")
	case c.Federated:
		return s.addKeys(c.Keys, key{tenant: t, federated: c.Name, uuid: c.UUID})
	case t.users[c.Name] != nil:
		return errors.New("it is declared twice")
	}
	p := t.principal(policy.User, c.Name, c.UUID)
	if p.UUID == "" {
		p.UUID = p.derivedUUID()
	}
	for _, name := range c.Groups {
		if t.groups[name] == nil {
			return fmt.Errorf("the tenant has no local group named %q", name)
		}
		p.join(t.groups[name])
	}
	t.users[c.Name] = p
	return s.addKeys(c.Keys, key{tenant: t, principal: p})
}

func (s *Set) addKeys(keys []Key, holder key) error {
	for _, k := range keys {
		if k.Access == "" || k.Secret == "" {
			return errors.New("a key needs both an access key and a secret key")
		}
		if s.keys[k.Access] != nil {
			return fmt.Errorf("the access key %q is used twice", k.Access)
		}
		held := holder
		held.Key, held.hash = k, KeyHash(k.Access)
		s.keys[k.Access] = &held
	}
	return nil
}

// inherit takes over the rate limiters and directories whose settings haven't changed, so that a reload
// neither refills an allowance nor forgets what a directory has said.
func (s *Set) inherit(old *Set) {
	for _, t := range s.tenants {
		before := old.byID[t.ID]
		if before == nil {
			continue
		}
		if t.signed != nil && before.signed != nil && t.signed.Limit() == before.signed.Limit() {
			t.signed, t.anonymous = before.signed, before.anonymous
		}
		if t.directory != nil && before.directory != nil && t.directory.sameAs(before.directory) {
			t.directory = before.directory
		}
	}
}
