package access_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/basaltstore/basalt/appliance/auth/identity/ldaptest"
	"github.com/basaltstore/basalt/test/harness"
)

func TestAKeyStaysWithItsEntryWhenTheStateDirectoryIsLost(t *testing.T) {
	t.Parallel()
	directory := ldaptest.Start(t)
	directory.AddUser("dana", "danas-password")
	directory.AddGroup("staff", "dana")
	d := harness.Start(t, harness.Options{Extra: "[[tenant.group]]\nname = 'staff'\nfederated = true\npolicy = 'read-only'\n" +
		"[[tenant.user]]\nname = 'dana'\nfederated = true\naccess_key = 'dana'\nsecret_key = 'dana-secret'\n" +
		fmt.Sprintf("[tenant.ldap]\nurl = %q\nca = '''%s'''\nbind_dn = %q\nbind_password = %q\nuser_base = %q\ngroup_base = %q\n",
			directory.TLSURL, directory.CA, ldaptest.AdminDN, ldaptest.AdminPassword, ldaptest.People, ldaptest.Groups)})
	loseState := func() {
		d.Kill()
		harness.Must(t, os.RemoveAll(d.StateDir))
		d.Start()
	}
	as(t, d, "dana").expect("ok", "GET /", "")
	loseState()
	as(t, d, "dana").expect("ok", "GET /", "")

	directory.Remove(ldaptest.UserDN("dana"))
	directory.AddUser("dana", "somebody-elses-password")
	loseState()
	as(t, d, "dana").expect("AccessDenied", "GET /", "")
	harness.Contains(t, d.Log(), "has passed to another entry")
}
