package config

import (
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
)

const directory = "[tenant.ldap]\nurl = 'ldaps://127.0.0.1'\nuser_base = 'o=a'\ngroup_base = 'o=a'\n"

func TestAMistakeAboutIdentitiesIsGivenItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"max_buckets = 0":                                                     ":8: tenant.max_buckets: must be at least 1",
		"bucket_quotas = { logs = '1G' }":                                     `:8: tenant.bucket_quotas.logs: "1G" is not a size`,
		"bucket_quotas = { Logs = '1GB' }":                                    ":8: tenant.bucket_quotas.Logs: a bucket's name",
		"[[tenant.key]]\naccess_key = 'K'":                                    ":8: tenant.key.secret_key: is required",
		"[[tenant.key]]\naccess_key = 'MAINROOTKEY'\nsecret_key = 's'":        `:9: tenant.key.access_key: "MAINROOTKEY" is used already, on line 6`,
		"[[tenant.key]]\naccess_key = 'a/b'\nsecret_key = 's'":                ":9: tenant.key.access_key: may have up to 128",
		"[[tenant.key]]\nexpires = 2030-01-31":                                ":9: tenant.key.expires: needs a date and time with its zone",
		"[[tenant.group]]\nname = 'g'\npolicy = 'readonly'":                   ":10: tenant.group.policy: needs JSON, or one of",
		"[[tenant.group]]\nname = 'g'\ntrust = '{}'":                          ":10: tenant.group.trust: the policy has no statement",
		"[[tenant.group]]\nname = 'g'\nfederated = true":                      ":10: tenant.group.federated: needs the tenant to have",
		directory + "user_filter = '(a'":                                      ":8: tenant.ldap: the user filter",
		directory + "bind_dn = 'cn=a'":                                        ":12: tenant.ldap.bind_dn: needs bind_password too",
		directory + "[[tenant.user]]\nname='u'\ngroups=['g']\nfederated=true": ":15: tenant.user.federated: such a user's groups",
	} {
		refused(t, t.TempDir(), smallest+oneTenant+text, want)
	}
}

func TestIdentitiesHaveWhatTheFileSays(t *testing.T) {
	set, err := load(t, t.TempDir(), smallest+oneTenant+`quota = "1KiB"
bucket_quotas = { "my.logs" = "1kB" }
[[tenant.user]]
name = "u"
key = [{ access_key = "OLD", secret_key = "a", expires = 2020-01-31T00:00:00Z }, { access_key = "NEW", secret_key = "b" }]
`+directory).Identities()
	if err != nil {
		t.Fatal(err)
	}
	if main := set.OnlyFederated(); main.QuotaBytes != 1024 || main.BucketQuotaBytes("my.logs") != 1000 || main.MaxBuckets != 1000 {
		t.Errorf("the tenant is %+v", main)
	}
	for key, works := range map[string]bool{"MAINROOTKEY": true, "OLD": false, "NEW": true} {
		if _, err := identity.NewRegistry(set, time.Now).Lookup(t.Context(), key, ""); (err == nil) != works {
			t.Errorf("%s gives %v", key, err)
		}
	}
}
