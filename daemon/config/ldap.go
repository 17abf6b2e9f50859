package config

import (
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
)

// LDAP is the section [tenant.ldap].
type LDAP struct {
	URL          string   `toml:"url"`
	CA           Document `toml:"ca"`
	BindDN       string   `toml:"bind_dn"`
	BindPassword Secret   `toml:"bind_password"`

	UserBase      string `toml:"user_base"`
	UserFilter    string `toml:"user_filter"`
	UserAttribute string `toml:"user_attribute"`
	UUIDAttribute string `toml:"uuid_attribute"`

	GroupBase       string `toml:"group_base"`
	GroupAttribute  string `toml:"group_attribute"`
	MemberAttribute string `toml:"member_attribute"`

	Refresh Duration `toml:"refresh"`
}

func (l *LDAP) defaults() { l.Refresh = Duration(identity.DefaultRefresh) }

func (l *LDAP) check(at *place) {
	at.together("bind_dn", l.BindDN != "", "bind_password", l.BindPassword != "")
	if l.Refresh == 0 {
		at.key("refresh").failf("must be more than zero")
	}
	if at.require("url", l.URL != "") && at.require("user_base", l.UserBase != "") && at.require("group_base", l.GroupBase != "") {
		if err := l.directory().Check(); err != nil {
			at.failf("%v", err)
		}
	}
}

func (l *LDAP) directory() *identity.LDAPConfig {
	if l == nil {
		return nil
	}
	return &identity.LDAPConfig{
		URL: l.URL, CA: []byte(l.CA), BindDN: l.BindDN, BindPassword: string(l.BindPassword),
		UserBase: l.UserBase, UserFilter: l.UserFilter, UserAttribute: l.UserAttribute, UUIDAttribute: l.UUIDAttribute,
		GroupBase: l.GroupBase, GroupAttribute: l.GroupAttribute, MemberAttribute: l.MemberAttribute,
		Refresh: time.Duration(l.Refresh),
	}
}
