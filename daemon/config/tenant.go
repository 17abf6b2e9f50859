package config

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/policy"
)

// Credentials is a pair of keys, or neither.
type Credentials struct {
	AccessKey string `toml:"access_key"`
	SecretKey Secret `toml:"secret_key"`
}

func (c Credentials) checkPair(at *place) {
	at.together("access_key", c.AccessKey != "", "secret_key", c.SecretKey != "")
}

// Key is one [[tenant.key]] or [[tenant.user.key]].
type Key struct {
	Credentials
	Expires time.Time `toml:"expires"` // zero: never
}

// Keyring is all the keys of a root or a user.
type Keyring struct {
	Credentials
	More []Key `toml:"key"`
}

// Tenant is one [[tenant]]. Its keys are its root's.
type Tenant struct {
	Name  string `toml:"name"`
	ID    string `toml:"id"`
	Email string `toml:"email"`
	Keyring

	Quota             Size            `toml:"quota"` // zero: none
	BucketQuotas      map[string]Size `toml:"bucket_quotas"`
	MaxBuckets        int             `toml:"max_buckets"`
	RequestsPerSecond int             `toml:"requests_per_second"` // zero: no limit
	AllowSelect       bool            `toml:"allow_select"`

	Groups []Group `toml:"group"`
	Users  []User  `toml:"user"`
	LDAP   *LDAP   `toml:"ldap"`

	Endpoints []Endpoint `toml:"endpoint"`
}

// Group is one [[tenant.group]].
type Group struct {
	Name      string   `toml:"name"`
	Policy    Document `toml:"policy"` // the name of a ready-made policy, or JSON
	Trust     Document `toml:"trust"`
	Federated bool     `toml:"federated"`
}

// User is one [[tenant.user]].
type User struct {
	Name      string   `toml:"name"`
	UUID      string   `toml:"uuid"`
	Groups    []string `toml:"groups"`
	Federated bool     `toml:"federated"`
	Keyring
}

func (t *Tenant) defaults() { t.AllowSelect, t.MaxBuckets = true, identity.DefaultMaxBuckets }

func (t *Tenant) settings() identity.TenantSettings {
	settings := identity.TenantSettings{
		AllowSelect: t.AllowSelect, QuotaBytes: int64(t.Quota), BucketQuotas: map[string]int64{},
		MaxBuckets: t.MaxBuckets, RequestsPerSecond: t.RequestsPerSecond,
	}
	for bucket, quota := range t.BucketQuotas {
		settings.BucketQuotas[bucket] = int64(quota)
	}
	return settings
}

var accountID = regexp.MustCompile(`^\d{20}$`)

func (t *Tenant) check(at *place) {
	at.require("name", t.Name != "")
	if at.require("id", t.ID != "") && !accountID.MatchString(t.ID) {
		at.key("id").failf("needs exactly 20 digits")
	}
	if t.MaxBuckets == 0 {
		at.key("max_buckets").failf("must be at least 1")
	}
	for bucket := range t.BucketQuotas {
		if err := appliance.CheckBucketName(bucket); err != nil {
			at.key("bucket_quotas").key(bucket).failf("%v", err)
		}
	}
	t.checkPair(at)
	unique(at, "group", t.Groups, "name", func(g Group) string { return qualified(g.Name, g.Federated) })
	unique(at, "user", t.Users, "name", func(u User) string { return qualified(u.Name, u.Federated) })
	unique(at, "user", t.Users, "uuid", func(u User) string { return strings.ToLower(u.UUID) })
	unique(at, "endpoint", t.Endpoints, "urn", func(e Endpoint) string { return e.URN })
	for i, group := range t.Groups {
		t.checkFederated(at.key("group").index(i), group.Federated)
	}
	for i, user := range t.Users {
		t.checkFederated(at.key("user").index(i), user.Federated)
		for _, name := range user.Groups {
			if !slices.ContainsFunc(t.Groups, func(g Group) bool { return g.Name == name && !g.Federated }) {
				at.key("user").index(i).key("groups").failf("the tenant has no group named %q that isn't federated", name)
			}
		}
	}
}

// qualified keeps the directory's names, in which case doesn't matter, apart from the local ones.
func qualified(name string, federated bool) string {
	if federated {
		return strings.ToLower(name) + " (federated)"
	}
	return name
}

func (t *Tenant) checkFederated(at *place, federated bool) {
	if federated && t.LDAP == nil {
		at.key("federated").failf("needs the tenant to have a [tenant.ldap]")
	}
}

func (g *Group) check(at *place) {
	at.require("name", g.Name != "")
	if _, err := identity.ParseGroupPolicy(string(g.Policy)); err != nil {
		at.key("policy").failf("%v", err)
	}
	if _, err := policy.ParseTrust([]byte(g.Trust)); err != nil && g.Trust != "" {
		at.key("trust").failf("%v", err)
	}
}

func (u *User) check(at *place) {
	at.require("name", u.Name != "")
	u.checkPair(at)
	if u.Federated && len(u.Groups) > 0 {
		at.key("federated").failf("such a user's groups come from the directory")
	}
}

func (k *Key) check(at *place) {
	at.require("access_key", k.AccessKey != "")
	at.require("secret_key", k.SecretKey != "")
}

func checkAccessKeys(at *place, tenants []Tenant) {
	taken := map[string]*place{}
	for i, tenant := range tenants {
		here := at.key("tenant").index(i)
		tenant.claimKeys(here, taken)
		for j, user := range tenant.Users {
			user.claimKeys(here.key("user").index(j), taken)
		}
	}
}

// accessKey leaves out the characters that delimit a key in an Authorization header.
var accessKey = regexp.MustCompile(`^[A-Za-z0-9._@+=-]{0,128}$`)

func (k *Keyring) claimKeys(at *place, taken map[string]*place) {
	claim := func(at *place, key string) {
		if !accessKey.MatchString(key) {
			at.failf("may have up to 128 letters, digits and characters of ._@+=-")
		}
		at.claim(taken, key)
	}
	claim(at.key("access_key"), k.AccessKey)
	for i, key := range k.More {
		claim(at.key("key").index(i).key("access_key"), key.AccessKey)
	}
}
