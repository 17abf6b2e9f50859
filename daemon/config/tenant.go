package config

import (
	"regexp"
	"slices"
)

// Credentials is a pair of keys, or neither.
type Credentials struct {
	AccessKey string `toml:"access_key"`
	SecretKey Secret `toml:"secret_key"`
}

func (c Credentials) checkPair(at *place) {
	at.together("access_key", c.AccessKey != "", "secret_key", c.SecretKey != "")
}

// Tenant is one [[tenant]]. Its credentials are its root's.
type Tenant struct {
	Name  string `toml:"name"`
	ID    string `toml:"id"`
	Email string `toml:"email"`
	Credentials
	Quota       Size `toml:"quota"` // zero: none
	AllowSelect bool `toml:"allow_select"`

	Groups []Group `toml:"group"`
	Users  []User  `toml:"user"`

	Endpoints []Endpoint `toml:"endpoint"`
}

// Group is one [[tenant.group]].
type Group struct {
	Name   string   `toml:"name"`
	Policy Document `toml:"policy"` // the name of a ready-made policy, or JSON
}

// User is one [[tenant.user]].
type User struct {
	Name   string   `toml:"name"`
	Groups []string `toml:"groups"`
	Credentials
}

func (t *Tenant) defaults() { t.AllowSelect = true }

var accountID = regexp.MustCompile(`^\d{20}$`)

func (t *Tenant) check(at *place) {
	at.require("name", t.Name != "")
	if at.require("id", t.ID != "") && !accountID.MatchString(t.ID) {
		at.key("id").failf("needs exactly 20 digits")
	}
	t.checkPair(at)
	unique(at, "group", t.Groups, "name", func(g Group) string { return g.Name })
	unique(at, "user", t.Users, "name", func(u User) string { return u.Name })
	unique(at, "endpoint", t.Endpoints, "urn", func(e Endpoint) string { return e.URN })
	for i, user := range t.Users {
		for _, name := range user.Groups {
			if !slices.ContainsFunc(t.Groups, func(g Group) bool { return g.Name == name }) {
				at.key("user").index(i).key("groups").failf("the tenant has no group named %q", name)
			}
		}
	}
}

func (g *Group) check(at *place) { at.require("name", g.Name != "") }

func (u *User) check(at *place) {
	at.require("name", u.Name != "")
	u.checkPair(at)
}

func checkAccessKeys(at *place, tenants []Tenant) {
	taken := map[string]*place{}
	for i, tenant := range tenants {
		here := at.key("tenant").index(i)
		here.key("access_key").claim(taken, tenant.AccessKey)
		for j, user := range tenant.Users {
			here.key("user").index(j).key("access_key").claim(taken, user.AccessKey)
		}
	}
}
