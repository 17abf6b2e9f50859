package clients

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

type fixture struct {
	*Registry
	t       *testing.T
	journal *storetest.Journal
	time    time.Time
	version int
	gone    record.TenantID
	tokens  int
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, journal: storetest.NewJournal(), time: time.Unix(1e9, 0), version: 2}
	f.open()
	return f
}

func (f *fixture) open() {
	f.Registry = New(storetest.Open(f.t, f.journal), func() int { return f.version }, func(id record.TenantID) bool { return id == f.gone }, func() time.Time { return f.time })
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) token(tenant record.TenantID) []byte {
	f.t.Helper()
	f.tokens++
	secret := fmt.Append(nil, "secret ", f.tokens)
	f.must(f.AddToken(secret, tenant, time.Hour))
	return secret
}

func (f *fixture) admits(a Application, name string) {
	f.t.Helper()
	if c, err := f.Admit(a); err != nil || c.Name != name {
		f.t.Fatalf("got %+v and %v, want the client %s", c, err, name)
	}
}

// denied returns a check that a call was refused for a cause.
func (f *fixture) denied(cause string) func(Client, error) {
	return func(c Client, err error) {
		f.t.Helper()
		if fault.CodeOf(err) != fault.Denied || !strings.Contains(err.Error(), cause) {
			f.t.Fatalf("got %+v and %v, want a refusal with %q", c, err, cause)
		}
	}
}

func TestATokenAdmitsOneClientOnceAndExpires(t *testing.T) {
	f := newFixture(t)
	first, late := Application{Secret: f.token("1"), Key: "k1", Name: "host"}, Application{Secret: f.token("1"), Key: "k2", Name: "host"}
	f.admits(first, "host")
	f.denied("already been used, by the client host")(f.Admit(Application{Secret: first.Secret, Key: "k2", Name: "host"}))
	f.denied("unknown")(f.Admit(Application{Secret: []byte("guess"), Key: "k2", Name: "host"}))
	f.time = f.time.Add(time.Hour)
	f.denied("expired")(f.Admit(late))
	f.admits(first, "host") // Its reply may have been lost.
	f.time = f.time.Add(tokenMemory + time.Second)
	f.token("1")
	f.denied("unknown")(f.Admit(late))
}

func TestARevocationOutlastsACrashAndANewClientOfThatName(t *testing.T) {
	f := newFixture(t)
	first := Application{Secret: f.token("1"), Key: "k1", Name: "host"}
	f.admits(first, "host")
	f.journal.SetFull(true)
	f.must(f.Revoke("host"))
	f.journal = f.journal.Crash()
	f.open()
	f.denied("revoked")(f.Check("host", "k1"))
	f.denied("already been used")(f.Admit(first))
	if err := f.Revoke("host"); fault.CodeOf(err) != fault.NoSuchKey {
		t.Errorf("a second revocation gave %v", err)
	}
	f.admits(Application{Secret: f.token("2"), Key: "k2", Name: "host", HeldName: "host", HeldKey: "k1"}, "host")
	f.denied("revoked")(f.Check("host", "k1"))
	f.denied("already been used")(f.Admit(first))
	if c, err := f.Check("host", "k2"); err != nil || c.Tenant != "2" {
		t.Errorf("the new client is %+v, %v", c, err)
	}
}

func TestARemovedTenantHasNoClients(t *testing.T) {
	f := newFixture(t)
	f.admits(Application{Secret: f.token("1"), Key: "k1", Name: "host"}, "host")
	unused := f.token("1")
	f.gone = "1"
	f.denied("removed")(f.Check("host", "k1"))
	f.denied("removed")(f.Admit(Application{Secret: unused, Key: "k2", Name: "host"}))
}

func TestNamesAreUniqueAndARefusalSpendsNothing(t *testing.T) {
	f, long := newFixture(t), strings.Repeat("x", MaxNameBytes)
	f.admits(Application{Secret: f.token("1"), Key: "k1", Name: long}, long)
	second := Application{Secret: f.token("1"), Key: "k2", Name: long, Exact: true}
	f.denied("is taken")(f.Admit(second))
	second.Exact = false
	f.admits(second, long[2:]+"-2")
	f.admits(Application{Secret: f.token("1"), Key: "k3", Name: "new", HeldName: long, HeldKey: "k1"}, long)
	f.denied("another tenant")(f.Admit(Application{Secret: f.token("2"), Key: "k3", Name: "new", HeldName: long, HeldKey: "k1"}))
}

func TestClientsAndTokensAreBounded(t *testing.T) {
	f := newFixture(t)
	fill := func(k kind, count int, value []byte) {
		f.must(f.update(func(tx *store.Tx) error {
			for i := range count {
				tx.Put(k.key(fmt.Sprint(i)), value)
			}
			return nil
		}))
	}
	fill(clientKind, MaxClients, Client{Key: "k", Tenant: "1"}.encode())
	f.denied("limit")(f.Admit(Application{Secret: f.token("1"), Key: "k1", Name: "host"}))
	fill(tokenKind, maxTokens-1, token{tenant: "1", expires: f.time.Add(time.Minute)}.encode())
	if err := f.AddToken([]byte("one more"), "1", time.Hour); err == nil {
		t.Error("the tokens have no limit")
	}
	f.time = f.time.Add(time.Minute)
	f.token("1")
}

func TestAPoolOfFormat1GetsNoRecord(t *testing.T) {
	f := newFixture(t)
	f.version = 1
	authority := func(text string) (string, error) {
		stored, err := f.Authority(func() ([]byte, error) { return []byte(text), nil })
		return string(stored), err
	}
	_, err := authority("early")
	for _, err := range []error{err, f.AddToken([]byte("secret"), "1", time.Hour)} {
		if err == nil || !strings.Contains(err.Error(), "basalt upgrade") {
			t.Errorf("got %v", err)
		}
	}
	f.version = 2
	for _, offered := range []string{"first", "second"} {
		if got, err := authority(offered); got != "first" || err != nil {
			t.Errorf("the authority is %q, %v", got, err)
		}
	}
	f.must(f.ForgetAuthority())
	if stored, err := f.storedAuthority(); stored != nil || err != nil {
		t.Errorf("the pool still has %q, %v", stored, err)
	}
}
