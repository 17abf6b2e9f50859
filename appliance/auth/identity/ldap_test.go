package identity

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/auth/identity/ldaptest"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
)

// federate gives the main tenant a directory in which Dana, who has the key DANA, is in Staff.
func federate(t *testing.T) (*fixture, *ldaptest.Server) {
	f, server := newFixture(t), ldaptest.Start(t)
	server.AddUser("Dana", "danas-password")
	server.AddGroup("Staff", "Dana")
	f.main.LDAP = &LDAPConfig{
		URL: server.TLSURL, CA: server.CA, BindDN: ldaptest.AdminDN, BindPassword: ldaptest.AdminPassword,
		UserBase: ldaptest.People, GroupBase: ldaptest.Groups,
	}
	f.main.Groups = append(f.main.Groups, GroupConfig{Name: "staff", Policy: "read-only", Federated: true})
	f.main.Users = append(f.main.Users, UserConfig{Name: "dana", Federated: true, Keys: []Key{{Access: "DANA", Secret: "s"}}})
	f.reload()
	return f, server
}

func (f *fixture) signIn(name, password string, want error) Session {
	f.t.Helper()
	session, err := f.SignIn(f.t.Context(), f.Current().OnlyFederated(), name, password, Terms{Duration: DefaultSession})
	f.want(err, want)
	return session
}

func TestGroupsComeFromTheDirectoryOverEitherKindOfTLS(t *testing.T) {
	f, server := federate(t)
	server.AddGroup("admins", "Dana") // shares its name with a local group
	for url, member := range map[string]string{server.TLSURL: "member", server.StartTLSURL: "memberUid"} {
		f.main.LDAP.URL, f.main.LDAP.MemberAttribute = url, member
		f.reload()
		p := f.lookUp("DANA", "", nil).Principal
		if p.ARN() != "arn:aws:iam::1:federated-user/Dana" || len(p.UUID) != 36 || !slices.Contains(p.FederatedGroups, "admins") {
			t.Errorf("%s: %+v", url, p.Principal)
		}
		if effect(p, policy.GetObject) != policy.Allow || effect(p, policy.PutObject) != policy.Silent {
			t.Errorf("%s: the permissions aren't those of staff", url)
		}
	}
}

func TestSignInNeedsTheUsersOwnNameAndPassword(t *testing.T) {
	f, server := federate(t)
	for _, attempt := range [][2]string{
		{"Dana", "wrong"}, {"Dana", ""}, {"", ""}, {"nobody", "danas-password"},
		{"*", "danas-password"}, {"Da*", "danas-password"}, {"Dana)(objectClass=*", "danas-password"}, {"Dana\x00", "danas-password"},
	} {
		f.signIn(attempt[0], attempt[1], errWrongPassword)
	}
	if p := f.signIn(" DANA ", "danas-password", nil).Principal; p.Name != "Dana" {
		t.Errorf("policies would see the name %q", p.Name)
	}
	const odd = `o'neil (*ops\)`
	server.AddUser(odd, "pass")
	server.AddGroup("night shift", odd)
	if groups := f.signIn(odd, "pass", nil).Principal.FederatedGroups; !slices.Contains(groups, "night shift") {
		t.Errorf("the groups are %s", groups)
	}
	f.main.LDAP.UserFilter = "(!(sn=Dana))"
	f.reload()
	f.signIn("Dana", "danas-password", errWrongPassword)
}

func TestAChangeInTheDirectoryTakesEffectWithinTheRefresh(t *testing.T) {
	f, server := federate(t)
	session := f.signIn("dana", "danas-password", nil)
	server.Remove(ldaptest.GroupDN("Staff"))
	f.wait(DefaultRefresh - 1)
	if len(f.lookUp("DANA", "", nil).Principal.MemberOf) != 1 {
		t.Error("the directory was asked before the refresh")
	}
	f.wait(1)
	if len(f.lookUp(session.Access, session.Token, nil).Principal.MemberOf) != 0 {
		t.Error("the session is still in the group")
	}
	server.Remove(ldaptest.UserDN("Dana"))
	f.wait(DefaultRefresh)
	f.lookUp("DANA", "", fault.Denied)
	f.lookUp(session.Access, session.Token, fault.Denied)

	server.AddUser("Dana", "somebody-elses-password")
	f.wait(DefaultRefresh)
	f.lookUp(session.Access, session.Token, errRevoked)
}

func TestADirectoryThatIsUntrustedOrDownLetsNoneOfItsUsersIn(t *testing.T) {
	for cause, spoil := range map[string]func(*LDAPConfig, *ldaptest.Server){
		"certificate":         func(c *LDAPConfig, _ *ldaptest.Server) { c.CA = nil },
		"starting TLS":        func(c *LDAPConfig, s *ldaptest.Server) { c.CA, c.URL = nil, s.StartTLSURL },
		"Invalid Credentials": func(c *LDAPConfig, _ *ldaptest.Server) { c.BindPassword = "wrong-password" },
		"connection refused":  func(_ *LDAPConfig, s *ldaptest.Server) { s.Stop() },
	} {
		f, server := federate(t)
		var log bytes.Buffer
		f.Log = slog.New(slog.NewTextHandler(&log, nil))
		f.lookUp("DANA", "", nil)
		spoil(f.main.LDAP, server)
		f.reload()
		f.wait(DefaultRefresh)
		f.signIn("Dana", "danas-password", fault.Unavailable)
		f.lookUp("DANA", "", fault.Unavailable)
		f.lookUp("ALICE", "", nil)
		if !strings.Contains(log.String(), cause) || strings.Contains(log.String(), "-password") {
			t.Errorf("want %q and no password in: %s", cause, &log)
		}
	}
}

func TestActiveDirectorysGUIDIsSpelledAsItsToolsDo(t *testing.T) {
	if got := uuidText([]byte("\x33\x22\x11\x00\x55\x44\x77\x66\x88\x99\xaa\xbb\xcc\xdd\xee\xff")); got != "00112233-4455-6677-8899-aabbccddeeff" {
		t.Error(got)
	}
}
