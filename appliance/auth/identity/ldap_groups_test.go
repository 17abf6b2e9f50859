package identity

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/auth/identity/ldaptest"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
)

type attributes = map[string][]string

// declare gives a federated group a policy that allows PutObject and denies DeleteBucket.
func (f *fixture) declare(name string) {
	f.main.Groups = append(f.main.Groups, GroupConfig{Name: name, Federated: true, Policy: `{"Statement":[
		{"Effect":"Allow","Action":"s3:PutObject","Resource":"*"},{"Effect":"Deny","Action":"s3:DeleteBucket","Resource":"*"}]}`})
	f.reload()
}

// reach says which statements reach Dana, both of the declared group and of a bucket policy that names it.
func (f *fixture) reach(group string) string {
	f.t.Helper()
	f.wait(DefaultRefresh)
	p := f.lookUp("DANA", "", nil).Principal
	allowed, denied := effect(p, policy.PutObject) == policy.Allow, effect(p, policy.DeleteBucket) == policy.Deny
	if f.names(p, "Allow", "federated-group/"+group) != allowed || f.names(p, "Deny", "federated-group/"+group) != denied {
		f.t.Errorf("a bucket policy and the policy of %s reach different users", group)
	}
	return map[[2]bool]string{{true, true}: "both", {true, false}: "allows", {false, true}: "denies", {}: "neither"}[[2]bool{allowed, denied}]
}

func (f *fixture) names(p *Principal, effect, principal string) bool {
	return f.applies(p, fmt.Sprintf(`"Effect":%q,"Principal":{"AWS":"arn:aws:iam::1:%s"}`, effect, principal))
}

func (f *fixture) applies(p *Principal, elements string) bool {
	f.t.Helper()
	parsed, err := policy.ParseBucket([]byte(`{"Statement":{"Action":"s3:*","Resource":"*",`+elements+`}}`), "b")
	f.want(err, nil)
	return parsed.Evaluate(&policy.Request{Principal: &p.Principal, Action: policy.ListBucket, Bucket: "b"}).Effect != policy.Silent
}

func TestAGroupsNameStandsForOneEntry(t *testing.T) {
	const top, chess, it = "cn=admins", "cn=admins,ou=chess", "cn=admins,ou=it"
	for _, test := range []struct {
		declared, danas, secondName, others, want string
	}{
		{"admins", top, "", chess, "both"},
		{"admins", chess, "", top, "denies"},
		{"admins", chess, "", "", "both"},
		{"admins", chess, "", it, "denies"},
		{"admins", chess, "", "cn=admins,ou=ops,ou=it", "denies"},
		{"admins", it, "", "cn=admins,ou=ops,ou=it", "both"},
		{"admins", "cn=pawns", "admins", it, "denies"},
		{"admins", "cn=ADMINS,ou=chess", "", top, "denies"},
		{"admins", "cn=adminſ,ou=chess", "", top, "denies"},
		{"admins", "cn=admİns,ou=chess", "", top, "neither"},
		{it + "," + ldaptest.Groups, it, "", chess, "both"},
		{it + "," + ldaptest.Groups, chess, "", it, "neither"},
		{it + "," + ldaptest.Groups, chess, it + "," + ldaptest.Groups, it, "neither"},
	} {
		f, server := federate(t)
		var log bytes.Buffer
		f.Log = slog.New(slog.NewTextHandler(&log, nil))
		server.Add("ou=chess,"+ldaptest.Groups, attributes{"objectClass": {"organizationalUnit"}})
		server.Add("ou=it,"+ldaptest.Groups, attributes{"objectClass": {"organizationalUnit"}})
		server.Add("ou=ops,ou=it,"+ldaptest.Groups, attributes{"objectClass": {"organizationalUnit"}})
		server.Add(test.danas+","+ldaptest.Groups, attributes{"objectClass": {"groupOfNames"}, "member": {ldaptest.UserDN("Dana")}})
		if test.secondName != "" {
			server.Extend(test.danas+","+ldaptest.Groups, "cn", test.secondName)
		}
		if test.others != "" { // it counts although it is empty
			server.Add(test.others+","+ldaptest.Groups, attributes{"objectClass": {"posixGroup"}, "gidNumber": {"7"}})
		}
		f.declare(test.declared)
		if got := f.reach(test.declared); got != test.want {
			t.Errorf("%+v: got %s", test, got)
		}
		if tie := test.declared == "admins" && test.danas == chess && strings.HasSuffix(test.others, "ou=it"); strings.Contains(log.String(), "share a name") != tie {
			t.Errorf("%+v: the log has %q", test, &log)
		}
		if test.want != "both" {
			f.assume("DANA", Terms{Role: "arn:aws:iam::1:federated-group/" + test.declared}, fault.Denied)
		}
	}
}

func TestAGroupNeedNotListItsMember(t *testing.T) {
	const domain = "\x01\x02\x00\x00\x00\x00\x00\x05\x15\x00\x00\x00"
	for name, test := range map[string]struct {
		member      string
		user, group attributes
		want        string
	}{
		"primary group":            {"memberUid", attributes{"gidNumber": {"7"}}, nil, "both"},
		"primary group beside DNs": {"member", attributes{"gidNumber": {"7"}}, nil, "both"},
		"another primary group":    {"memberUid", attributes{"gidNumber": {"8"}}, nil, "neither"},
		"second name":              {"memberUid", attributes{"uid": {"zoe"}}, attributes{"memberUid": {"zoe"}}, "both"},
		"nested group":             {"member", nil, attributes{"member": {ldaptest.GroupDN("Staff"), ldaptest.GroupDN("temps")}}, "denies"},
		"Active Directory's primary group": {
			"member", attributes{"objectSid": {domain + "\x50\x04\x00\x00"}, "primaryGroupID": {"513"}},
			attributes{"objectSid": {domain + "\x01\x02\x00\x00"}}, "both",
		},
	} {
		f, server := federate(t)
		server.Extend(ldaptest.UserDN("Dana"), "objectClass", "extensibleObject")
		server.Add(ldaptest.GroupDN("temps"), attributes{"objectClass": {"posixGroup", "extensibleObject"}, "gidNumber": {"7"}})
		for dn, added := range map[string]attributes{ldaptest.UserDN("Dana"): test.user, ldaptest.GroupDN("temps"): test.group} {
			for attribute, values := range added {
				server.Extend(dn, attribute, values...)
			}
		}
		f.main.LDAP.MemberAttribute = test.member
		f.declare("temps")
		if got := f.reach("temps"); got != test.want {
			t.Errorf("%s: got %s, want %s", name, got, test.want)
		}
	}
}

func TestADenyReachesAUserUnderEachName(t *testing.T) {
	f, server := federate(t)
	server.Extend(ldaptest.UserDN("Dana"), "uid", "Abby", "zoe")
	p := f.signIn("zoe", "danas-password", nil).Principal
	if p.Name != "Dana" {
		t.Errorf("a further name renames the user to %s", p.Name)
	}
	for name, want := range map[string]bool{"dana": true, "abby": true, "ZOE": true, "eve": false} {
		deny := func(operator, key, value string) bool {
			return f.applies(p, fmt.Sprintf(`"Effect":"Deny","Principal":"*","Condition":{%q:{%q:%q}}`, operator, key, value))
		}
		if f.names(p, "Deny", "federated-user/"+name) != want || deny("StringEquals", "aws:username", name) != want ||
			deny("StringNotEquals", "aws:username", name) == want || deny("ArnLike", "aws:PrincipalArn", "arn:aws:iam::*:*/"+name) != want {
			t.Errorf("a deny of %s: want %v", name, want)
		}
	}
	server.AddUser("Abby", "abbys-password")
	f.wait(DefaultRefresh)
	f.lookUp("DANA", "", errNotInDirectory)
}

func TestANameThatIsReusedRevivesNothing(t *testing.T) {
	for _, attribute := range []string{"entryUUID", "employeeNumber", "uid"} {
		f, server := federate(t)
		f.main.LDAP.UUIDAttribute = attribute
		f.reload()
		session := f.signIn("Dana", "danas-password", nil)
		f.lookUp(session.Access, session.Token, nil)
		f.main.Users[1].UUID = session.Principal.UUID
		f.reload()
		f.lookUp("DANA", "", nil)

		server.Remove(ldaptest.UserDN("Dana"))
		server.AddUser("Dana", "somebody-elses-password")
		f.wait(DefaultRefresh)
		f.lookUp(session.Access, session.Token, errRevoked)
		if attribute != "uid" {
			f.lookUp("DANA", "", errNotInDirectory)
		}
	}
}

func TestAnEntryThatShowsNoUUIDGetsNoSession(t *testing.T) {
	f, _ := federate(t)
	var log bytes.Buffer
	f.Log = slog.New(slog.NewTextHandler(&log, nil))
	f.main.LDAP.BindDN, f.main.LDAP.BindPassword = "", ""
	f.reload()
	f.signIn("Dana", "danas-password", fault.Unavailable)
	if !strings.Contains(log.String(), "uuid_attribute") {
		t.Errorf("the log has %q", &log)
	}
	if id := f.lookUp("DANA", "", nil).Principal.ID(); id != "1:Dana" {
		t.Errorf("the long-lived key has the id %q", id)
	}
}

// ledger is a Ledger in memory, which can be made to fail.
type ledger struct {
	holders              map[string]Holder
	unreadable, readOnly error
}

func (l *ledger) Holder(name string) (Holder, error) { return l.holders[name], l.unreadable }

func (l *ledger) Keep(name string, holder Holder) error {
	if l.readOnly == nil {
		l.holders[name] = holder
	}
	return l.readOnly
}

// restart replaces the registry by one that knows only what is in the ledger.
func (f *fixture) restart(kept *ledger) {
	f.Registry = NewRegistry(new(Set), f.clock)
	f.Remember(kept)
	f.reload()
}

func TestADeletedGroupsNameStaysInItsBranch(t *testing.T) {
	f, server := federate(t)
	kept := &ledger{holders: map[string]Holder{}}
	f.restart(kept)
	danas := attributes{"objectClass": {"groupOfNames"}, "member": {ldaptest.UserDN("Dana")}}
	server.Add("ou=chess,"+ldaptest.Groups, attributes{"objectClass": {"organizationalUnit"}})
	server.Add("cn=admins,ou=chess,"+ldaptest.Groups, danas)
	f.declare("admins")
	expect := func(when, want string) {
		t.Helper()
		if got := f.reach("admins"); got != want {
			t.Errorf("%s: got %s, want %s", when, got, want)
		}
	}
	expect("while no other has the name", "both")
	server.AddGroup("admins", "somebody")
	expect("beside the group above", "denies")
	server.Remove(ldaptest.GroupDN("admins"))
	expect("once that is deleted", "denies")
	f.restart(kept)
	expect("after a restart", "denies")
	server.Add(ldaptest.GroupDN("admins"), danas)
	expect("in the group made anew", "both")
	server.Remove("cn=admins,ou=chess," + ldaptest.Groups)
	server.Move(ldaptest.GroupDN("admins"), "ou=chess,"+ldaptest.Groups)
	expect("when that itself has moved", "both")
}

func TestANameThatCannotBeRecordedBringsNoRights(t *testing.T) {
	f, server := federate(t)
	kept := &ledger{holders: map[string]Holder{}, readOnly: fault.ReadOnly}
	f.restart(kept)
	f.lookUp("DANA", "", errUnrecorded)
	kept.readOnly = nil
	f.lookUp("DANA", "", nil)

	kept.readOnly = fault.ReadOnly
	server.Add(ldaptest.GroupDN("admins"), attributes{"objectClass": {"groupOfNames"}, "member": {ldaptest.UserDN("Dana")}})
	f.restart(kept)
	f.declare("admins")
	f.lookUp("DANA", "", nil)
	if got := f.reach("admins"); got != "denies" {
		t.Errorf("a group that can't be recorded: got %s", got)
	}
	kept.readOnly = nil
	if got := f.reach("admins"); got != "both" {
		t.Errorf("once it can be: got %s", got)
	}

	kept.unreadable = fault.Damaged
	f.restart(kept)
	f.lookUp("DANA", "", errUnrecorded)
}

func TestAKeyStaysWithTheEntryThatUsedIt(t *testing.T) {
	f, server := federate(t)
	kept := &ledger{holders: map[string]Holder{}}
	f.restart(kept)
	f.lookUp("DANA", "", nil)
	server.Remove(ldaptest.UserDN("Dana"))
	server.AddUser("Dana", "somebody-elses-password")
	f.restart(kept)
	f.lookUp("DANA", "", errNotInDirectory)

	user := &f.main.Users[1]
	user.Keys = append(user.Keys, Key{Access: "NEW", Secret: "s"})
	f.reload()
	user.UUID = f.lookUp("NEW", "", nil).Principal.UUID
	f.reload()
	f.lookUp("DANA", "", nil)
}
