package identity

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
)

// fixture is a registry with a clock of its own, and the configuration that reload compiles.
type fixture struct {
	*Registry
	t       *testing.T
	config  Config
	main    *TenantConfig
	elapsed atomic.Int64
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, config: Config{Tenants: []TenantConfig{
		{
			ID: "1", Name: "main", Keys: []Key{{Access: "ROOT", Secret: "root-secret"}},
			Groups: []GroupConfig{
				{Name: "readers", Policy: "read-only"}, {Name: "careful", Policy: "ransomware-mitigation"},
				{Name: "admins", Policy: "full-access"},
			},
			Users: []UserConfig{{Name: "alice", Groups: []string{"readers", "careful"}, Keys: []Key{{Access: "ALICE", Secret: "alice-secret"}}}},
		},
		{ID: "2", Name: "other", Keys: []Key{{Access: "OTHER", Secret: "other-secret"}}},
	}}}
	f.main, f.Registry = &f.config.Tenants[0], NewRegistry(new(Set), f.clock)
	f.UseSealKey(SealKey{1})
	f.reload()
	return f
}

func (f *fixture) clock() time.Time { return time.Unix(2e9, f.elapsed.Load()) }

func (f *fixture) wait(d time.Duration) { f.elapsed.Add(int64(d)) }

func (f *fixture) reload() {
	f.t.Helper()
	set, err := Compile(f.config)
	f.want(err, nil)
	f.Swap(set, nil)
}

func (f *fixture) want(got, want error) {
	f.t.Helper()
	if !errors.Is(got, want) {
		f.t.Fatalf("got the error %v, want %v", got, want)
	}
}

func (f *fixture) lookUp(accessKey, token string, want error) Credential {
	f.t.Helper()
	credential, err := f.Lookup(f.t.Context(), accessKey, token)
	f.want(err, want)
	return credential
}

func (f *fixture) assume(accessKey string, terms Terms, want error) Session {
	f.t.Helper()
	terms.Duration = DefaultSession
	session, err := f.Assume(f.t.Context(), accessKey, terms)
	f.want(err, want)
	return session
}

// effect is the strongest thing that a principal's groups say about an action.
func effect(p *Principal, action policy.Action) (strongest policy.Effect) {
	for _, g := range p.MemberOf {
		strongest = max(strongest, g.Policy.Evaluate(&policy.Request{Principal: &p.Principal, Action: action, Bucket: "b"}).Effect)
	}
	return strongest
}

func TestAKeyIsRotatedByLettingTheOldOneExpire(t *testing.T) {
	f := newFixture(t)
	before := f.lookUp("ALICE", "", nil)
	f.main.Users[0].Keys = []Key{{"ALICE", "alice-secret", f.clock().Add(time.Minute)}, {Access: "NEW", Secret: "new-secret"}}
	f.reload()
	session := f.assume("ALICE", Terms{}, nil)
	f.wait(time.Minute - 1)
	f.lookUp("ALICE", "", nil)
	f.wait(1)
	f.lookUp("ALICE", "", ErrUnknownKey)
	f.lookUp(session.Access, session.Token, ErrExpiredToken)
	if after := f.lookUp("NEW", "", nil); after.Secret != "new-secret" || after.Principal.UUID != before.Principal.UUID {
		t.Errorf("the new key is %+v", after)
	}
}

func TestCompileNamesTheMistakeAndNoSecret(t *testing.T) {
	for want, spoil := range map[string]func(*TenantConfig){
		"same name, id or email":    func(c *TenantConfig) { c.ID = "2" },
		`"ALICE" is used twice`:     func(c *TenantConfig) { c.Keys[0].Access = "ALICE" },
		"needs both":                func(c *TenantConfig) { c.Keys[0].Access = "" },
		`no local group named "x"`:  func(c *TenantConfig) { c.Users[0].Groups = []string{"x"} },
		`one of "none"`:             func(c *TenantConfig) { c.Groups[0].Policy = "readonly" },
		"declared twice":            func(c *TenantConfig) { c.Groups[1].Name = "readers" },
		"the tenant has no directo": func(c *TenantConfig) { c.Groups[2].Federated = true },
		"the url must be":           func(c *TenantConfig) { c.LDAP = &LDAPConfig{URL: "ldap://admin:url-secret@127.0.0.1"} },
	} {
		f := newFixture(t)
		spoil(f.main)
		if _, err := Compile(f.config); !strings.Contains(fmt.Sprint(err), want) || strings.Contains(err.Error(), "-secret") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestTheRateLimitSurvivesAReloadAndStrangersHaveTheirOwn(t *testing.T) {
	f := newFixture(t)
	f.main.RequestsPerSecond = 2
	f.reload()
	tenant := func() *Tenant { return f.Current().TenantByName("main") }
	for _, admit := range []func(time.Time) error{tenant().AdmitAnonymous, tenant().Admit} {
		f.want(errors.Join(admit(f.clock()), admit(f.clock())), nil)
		f.want(admit(f.clock()), fault.SlowDown)
	}
	f.reload()
	f.want(tenant().Admit(f.clock()), fault.SlowDown)
	f.want(f.Current().TenantByName("other").Admit(f.clock()), nil)
	f.wait(time.Second / 2)
	f.want(tenant().Admit(f.clock()), nil)
	f.want(tenant().Admit(f.clock()), fault.SlowDown)
}

func TestATokenFitsOneKeyOnOnePoolForItsTime(t *testing.T) {
	f := newFixture(t)
	session, other := f.assume("ALICE", Terms{}, nil), f.assume("ROOT", Terms{}, nil)
	if got := f.lookUp(session.Access, session.Token, nil); got.Secret != session.Secret || got.Principal.Name != "alice" {
		t.Errorf("the session stands for %+v", got)
	}
	f.lookUp(session.Access, "", ErrUnknownKey)
	f.lookUp(session.Access, other.Token, ErrBadToken)
	f.lookUp(session.Access, session.Token[:len(session.Token)-4], ErrBadToken)
	f.lookUp(session.Access, "AA", ErrBadToken)
	f.assume(session.Access, Terms{}, fault.Denied)
	f.wait(DefaultSession)
	f.lookUp(session.Access, session.Token, ErrExpiredToken)
	f.UseSealKey(SealKey{2})
	f.lookUp(session.Access, session.Token, ErrBadToken)
	for _, duration := range []time.Duration{MinSession - 1, MaxSession + 1} {
		_, err := f.Assume(t.Context(), "ALICE", Terms{Duration: duration})
		f.want(err, fault.InvalidArgument)
	}
}

func TestASessionEndsWithWhatItWasObtainedBy(t *testing.T) {
	for name, change := range map[string]func(*TenantConfig){
		"the user is removed":    func(c *TenantConfig) { c.Users = nil },
		"the secret is changed":  func(c *TenantConfig) { c.Users[0].Keys[0].Secret = "changed" },
		"the key changes hands":  func(c *TenantConfig) { c.Keys, c.Users[0].Keys = c.Users[0].Keys, nil },
		"the user leaves a role": func(c *TenantConfig) { c.Users[0].Groups = nil },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			session := f.assume("ALICE", Terms{Role: "arn:aws:iam::1:group/readers"}, nil)
			change(f.main)
			f.reload()
			f.lookUp(session.Access, session.Token, fault.Denied)
		})
	}
}

func TestAMemberWhoAssumesAGroupKeepsTheOtherGroupsDenies(t *testing.T) {
	f := newFixture(t)
	p := f.assume("ALICE", Terms{Role: "arn:aws:iam::1:role/readers"}, nil).Principal
	if effect(p, policy.GetObject) != policy.Allow || effect(p, policy.PutObject) != policy.Silent || effect(p, policy.DeleteBucket) != policy.Deny {
		t.Error("the session has other permissions than the group's, less the user's denies")
	}
}

func TestOnlyATrustPolicyOpensAGroupToOthers(t *testing.T) {
	f := newFixture(t)
	terms := Terms{Role: "arn:aws:iam::1:group/admins"}
	f.assume("ALICE", terms, fault.Denied)
	f.assume("OTHER", terms, fault.Denied)
	if f.assume("ROOT", terms, nil).Principal.IsRoot() {
		t.Error("a root that assumes a group stays root")
	}
	f.main.Groups[2].Trust = `{"Statement":{"Effect":"Allow","Principal":{"AWS":"2"},"Action":"sts:AssumeRole",
		"Condition":{"StringEquals":{"sts:ExternalId":"word"}}}}`
	f.reload()
	f.assume("OTHER", terms, fault.Denied)
	terms.Facts = policy.FactMap{{Name: policy.KeyExternalID}: {"word"}}
	f.assume("ROOT", terms, fault.Denied)
	session := f.assume("OTHER", terms, nil)
	if p := f.lookUp(session.Access, session.Token, nil).Principal; p.ARN() != terms.Role || p.AuditName != "urn:sgws:identity::2:root" {
		t.Errorf("the session is %s, audited as %s", p.ARN(), p.AuditName)
	}
}
