// Package identity knows who may call: the tenants, users, groups and keys of the configuration, the users
// of a tenant's LDAP directory, and the holders of temporary credentials.
//
// A Set is one configuration, compiled and immutable. A Registry holds the current Set, so that a reload is
// one pointer swap and a request that is under way keeps the Set that it began with.
package identity

import (
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Config declares every identity.
type Config struct {
	Tenants []TenantConfig
	// PreventClientModification denies overwrites and DeleteBucket to everyone.
	PreventClientModification bool
}

// TenantSettings are a tenant's limits and options. They pass unchanged from its TenantConfig to the Tenant.
type TenantSettings struct {
	AllowSelect       bool
	QuotaBytes        int64            // zero: no limit
	BucketQuotas      map[string]int64 // in bytes, by the bucket's name
	MaxBuckets        int              // zero: DefaultMaxBuckets
	RequestsPerSecond int              // zero: no limit
}

// TenantConfig declares a tenant.
type TenantConfig struct {
	ID    record.TenantID
	Name  string
	Email string
	TenantSettings

	Keys   []Key // the root's
	Groups []GroupConfig
	Users  []UserConfig
	LDAP   *LDAPConfig
}

// DefaultMaxBuckets is how many buckets a tenant may have unless it is configured otherwise.
const DefaultMaxBuckets = 1000

// Key is a long-lived pair of keys.
type Key struct {
	Access  string
	Secret  string
	Expires time.Time // zero: never
}

// GroupConfig declares a group.
type GroupConfig struct {
	Name      string
	Policy    string // the name of a ready-made policy, or JSON
	Trust     string // JSON that says who may assume the group; optional
	Federated bool   // its members are those of the directory's group with this name
}

// UserConfig declares a user, or gives keys to a user of the directory.
type UserConfig struct {
	Name      string
	UUID      string // empty: derived from the tenant's id and the name; a federated user's must be the directory's
	Groups    []string
	Keys      []Key
	Federated bool
}

// LDAPConfig says how to reach a tenant's directory and find people in it.
type LDAPConfig struct {
	URL          string // ldaps://, or ldap:// for StartTLS
	CA           []byte // PEM; empty: the system's authorities
	BindDN       string
	BindPassword string

	UserBase      string
	UserFilter    string // what a user's entry must match besides its name; optional
	UserAttribute string // holds a user's name
	UUIDAttribute string

	GroupBase       string
	GroupAttribute  string // holds a group's name
	MemberAttribute string // holds a member's DN or, if it is memberUid, a member's name

	// Refresh is the longest that an answer of the directory is believed.
	Refresh time.Duration
}
