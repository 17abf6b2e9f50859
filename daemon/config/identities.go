package config

import (
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Identities compiles the tenants. It reaches no directory.
func (c *Config) Identities() (*identity.Set, error) { return identity.Compile(c.declaredIdentities()) }

func (c *Config) declaredIdentities() identity.Config {
	declared := identity.Config{PreventClientModification: c.S3.PreventClientModification}
	for i := range c.Tenants {
		declared.Tenants = append(declared.Tenants, c.Tenants[i].declared())
	}
	return declared
}

func (t *Tenant) declared() identity.TenantConfig {
	declared := identity.TenantConfig{
		ID: record.TenantID(t.ID), Name: t.Name, Email: t.Email, TenantSettings: t.settings(),
		Keys: t.keys(), LDAP: t.LDAP.directory(),
	}
	for _, g := range t.Groups {
		declared.Groups = append(declared.Groups, identity.GroupConfig{
			Name: g.Name, Policy: string(g.Policy), Trust: string(g.Trust), Federated: g.Federated,
		})
	}
	for _, u := range t.Users {
		declared.Users = append(declared.Users, identity.UserConfig{
			Name: u.Name, UUID: u.UUID, Groups: u.Groups, Keys: u.keys(), Federated: u.Federated,
		})
	}
	return declared
}

func (k *Keyring) keys() (keys []identity.Key) {
	for _, key := range append([]Key{{Credentials: k.Credentials}}, k.More...) {
		if key.AccessKey != "" {
			keys = append(keys, identity.Key{Access: key.AccessKey, Secret: string(key.SecretKey), Expires: key.Expires})
		}
	}
	return keys
}
