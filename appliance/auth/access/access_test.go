package access

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// identities has the tenants "own" (1) and "other" (2), each with the users nobody, reader and careful.
func identities(t *testing.T, preventModification bool) *identity.Registry {
	config := identity.Config{PreventClientModification: preventModification}
	for id, name := range map[record.TenantID]string{"1": "own", "2": "other"} {
		config.Tenants = append(config.Tenants, identity.TenantConfig{
			ID: id, Name: name,
			Groups: []identity.GroupConfig{{Name: "r", Policy: "read-only"}, {Name: "c", Policy: "ransomware-mitigation"}},
			Users:  []identity.UserConfig{{Name: "nobody"}, {Name: "reader", Groups: []string{"r"}}, {Name: "careful", Groups: []string{"c"}}},
		})
	}
	set, err := identity.Compile(config)
	if err != nil {
		t.Fatal(err)
	}
	return identity.NewRegistry(set, time.Now)
}

// actor returns the actor of "TENANT/USER", or an anonymous one.
func actor(t *testing.T, who string) *Actor {
	registry := identities(t, false)
	a := &Actor{Identities: registry.Current(), Now: time.Unix(2e9, 0)}
	if tenant, user, ok := strings.Cut(who, "/"); ok {
		var err error
		if a.Principal, err = registry.Find(t.Context(), a.Identities.TenantByName(tenant), user); err != nil {
			t.Fatal(err)
		}
	}
	return a
}

// bucket returns a bucket of "own" whose policy, if there is an effect, applies it to everybody.
func bucket(effect, action, condition string) *catalog.Bucket {
	b := &catalog.Bucket{Name: "b", Bucket: record.Bucket{Tenant: "1"}}
	if effect != "" {
		b.Settings[record.SettingPolicy] = fmt.Appendf(nil,
			`{"Statement":{"Effect":%q,"Principal":"*","Action":%q,"Resource":"*","Condition":{%s}}}`, effect, action, condition)
	}
	return b
}

func with(b *catalog.Bucket, settings record.Bucket) *catalog.Bucket {
	b.Bucket = settings
	if b.Tenant == "" {
		b.Tenant = "1"
	}
	return b
}

func plain(settings record.Bucket) *catalog.Bucket { return with(bucket("", "", ""), settings) }

func canned(name string) record.ACL {
	acl, _ := CannedACL(name)
	return acl.Stored()
}

func TestDecisions(t *testing.T) {
	private, open, closed := bucket("", "", ""), bucket("Allow", "s3:*", ""), bucket("Deny", "s3:*", "")
	toOther := plain(record.Bucket{ACL: record.ACL{{Tenant: "2", Permission: record.PermitRead}}})
	public := canned("public-read")
	damaged := plain(record.Bucket{})
	damaged.Settings[record.SettingPolicy] = []byte("{")
	for i, test := range []struct {
		who     string
		action  policy.Action
		bucket  *catalog.Bucket
		allowed bool
		cause   Cause
	}{
		{"own/root", policy.GetObject, private, true, OwnRoot},
		{"own/reader", policy.GetObject, private, true, GroupPolicy},
		{"own/reader", policy.PutObject, private, false, NothingAllows},
		{"other/root", policy.GetObject, private, false, NothingAllows},
		{"other/reader", policy.GetObject, private, false, NothingAllows},
		{"anonymous", policy.GetObject, private, false, NothingAllows},
		{"anonymous", policy.CreateBucket, nil, false, NothingAllows},
		{"own/root", 0, private, false, NothingAllows},
		{"own/nobody", policy.PutOverwriteObject, private, true, OverwriteByDefault},

		{"anonymous", policy.GetObject, open, true, BucketPolicy},
		{"own/careful", policy.DeleteObjectVersion, open, false, GroupPolicy},
		{"other/root", policy.GetBucketPolicy, open, false, ForeignPolicyCall},
		{"own/root", policy.GetObject, closed, false, BucketPolicy},
		{"own/root", policy.DeleteBucketPolicy, closed, true, RootKeepsPolicy},
		{"own/root", policy.GetObject, damaged, false, UnreadablePolicy},
		{"own/root", policy.DeleteBucketPolicy, damaged, true, RootKeepsPolicy},
		{"other/root", policy.GetObject, with(bucket("Allow", "s3:*", ""), record.Bucket{PublicAccess: record.RestrictPublicBuckets}), false, PublicRestricted},
		{"anonymous", policy.GetObject, with(bucket("Allow", "s3:*", ""), record.Bucket{Tenant: "9"}), false, TenantRemoved},

		{"other/root", policy.ListBucket, toOther, true, BucketACL},
		{"other/reader", policy.ListBucket, toOther, true, BucketACL},
		{"other/nobody", policy.ListBucket, toOther, false, NothingAllows},
		{"other/root", policy.GetObject, toOther, false, NothingAllows},
		{"other/root", policy.PutObject, toOther, false, NothingAllows},
		{"anonymous", policy.ListBucket, plain(record.Bucket{ACL: public}), true, BucketACL},
		{"anonymous", policy.ListBucket, plain(record.Bucket{ACL: canned("authenticated-read")}), false, NothingAllows},
		{"anonymous", policy.ListBucket, plain(record.Bucket{ACL: public, PublicAccess: record.IgnorePublicACLs}), false, NothingAllows},
		{"anonymous", policy.ListBucket, plain(record.Bucket{ACL: public, Ownership: record.BucketOwnerEnforced}), false, NothingAllows},
		{"anonymous", policy.ListBucket, with(bucket("Deny", "s3:*", ""), record.Bucket{ACL: public}), false, BucketPolicy},
		{"anonymous", policy.DeleteObjectVersion, plain(record.Bucket{ACL: canned("public-read-write")}), false, NothingAllows},
	} {
		a := actor(t, test.who)
		_, d := a.Explain(test.action, test.bucket, "k", nil, nil)
		if err := a.Authorize(test.action, test.bucket, "k", nil); d.Allowed != test.allowed || d.Cause != test.cause || (err == nil) != test.allowed {
			t.Errorf("case %d, %s by %s: %s; error %v", i, test.action, test.who, d.Reason(), err)
		}
	}
}

type onTheWire map[string]string

func (w onTheWire) Header(name string) (string, bool) { return w[name], w[name] != "" }
func (w onTheWire) Query(name string) (string, bool)  { return w.Header("?" + name) }

func TestConditionKeysDescribeTheRequest(t *testing.T) {
	for _, test := range []struct {
		action     policy.Action
		key, value string
		prepare    func(*Actor)
	}{
		{policy.GetObject, "aws:SourceIp", "10.0.0.1", func(a *Actor) { a.Source = netip.MustParseAddr("::ffff:10.0.0.1") }},
		{policy.GetObject, "aws:SecureTransport", "true", func(a *Actor) { a.Secure = true }},
		{policy.GetObject, "aws:EpochTime", "7", func(a *Actor) { a.Now = time.Unix(7, 0) }},
		{policy.GetObject, "s3:signatureAge", "1000", func(a *Actor) { a.Signature.Date = a.Now.Add(-time.Second) }},
		{policy.ListBucket, "s3:max-keys", "5", func(a *Actor) { a.Wire = onTheWire{"?max-keys": "5"} }},
		{policy.PutObject, "s3:x-amz-copy-source", "b/a b", func(a *Actor) { a.Wire = onTheWire{"x-amz-copy-source": "/%62/a%20b"} }},
		{policy.PutObject, "s3:RequestObjectTag/team", "blue", func(a *Actor) { a.Tags = record.Pairs{{Name: "team", Value: "blue"}} }},
		{policy.PutObject, "s3:object-lock-remaining-retention-days", "2", func(a *Actor) {
			a.Retention = record.Retention{Mode: record.Governance, Until: a.Now.Add(25 * time.Hour)}
		}},
	} {
		a, key := actor(t, "anonymous"), ""
		if test.action.OnObject() {
			key = "k"
		}
		b := bucket("Allow", "s3:*", fmt.Sprintf(`"StringEquals":{%q:%q,"s3:ResourceAccount":"1"}`, test.key, test.value))
		before := a.Authorize(test.action, b, key, nil)
		test.prepare(a)
		if after := a.Authorize(test.action, b, key, nil); before == nil || after != nil {
			t.Errorf("%s: without it %v, with it %v", test.key, before, after)
		}
	}
}

func TestPassingByAMirrorTakesAPermission(t *testing.T) {
	for action, further := range map[policy.Action]policy.Action{policy.PutObject: policy.ReplicateObject, policy.DeleteObject: policy.ReplicateDelete} {
		writer, trusted := actor(t, "own/nobody"), actor(t, "own/careful")
		for _, a := range []*Actor{writer, trusted} {
			a.Wire, a.Signature.Place = onTheWire{"X-Ntap-Sg-Replica": "true"}, SignedInHeader
		}
		b := bucket("Allow", action.String(), "")
		if err := writer.Authorize(action, b, "k", nil); err != nil || !writer.Origin().Replica {
			t.Errorf("%s of a replica in a bucket without a mirror: %v", action, err)
		}
		b.Settings[record.SettingReplication] = []byte("<ReplicationConfiguration/>")
		if err := writer.Authorize(action, b, "k", nil); !errors.Is(err, fault.Denied) || !strings.Contains(err.Error(), further.String()) {
			t.Errorf("%s without %s: %v", action, further, err)
		}
		if err := trusted.Authorize(action, b, "k", nil); err != nil {
			t.Errorf("%s with %s: %v", action, further, err)
		}
		writer.Signature.Place = "REST-QUERY-STRING"
		if err := writer.Authorize(action, b, "k", nil); err != nil || writer.Origin().Replica {
			t.Errorf("%s by a presigned link isn't an ordinary one: %v", action, err)
		}
	}
}

func TestAnOversizedValueCannotSlipPastADeny(t *testing.T) {
	a := actor(t, "own/root")
	a.Wire = onTheWire{"user-agent": strings.Repeat("x", maxFactBytes+1)}
	if a.Authorize(policy.GetObject, bucket("Deny", "s3:*", `"StringLike":{"aws:UserAgent":"x*"}`), "k", nil) == nil {
		t.Error("it was allowed")
	}
}

func TestAPartNeedNotRepeatTheHeadersOfItsUpload(t *testing.T) {
	a, b := actor(t, "own/root"), bucket("Deny", "s3:PutObject", `"Null":{"s3:x-amz-server-side-encryption":true}`)
	put := a.Authorize(policy.PutObject, b, "k", nil)
	a.Stage = Part
	if part := a.Authorize(policy.PutObject, b, "k", nil); put == nil || part != nil {
		t.Errorf("a put gives %v, and a part %v", put, part)
	}
}

func TestARequestsACLIsJudgedAfterItsCaller(t *testing.T) {
	enforced, unknown := record.Bucket{Ownership: record.BucketOwnerEnforced}, errors.New("no such grantee")
	for i, test := range []struct {
		who, acl         string
		bucket           *catalog.Bucket
		unresolved, want error
	}{
		{"own/root", "public-read", plain(record.Bucket{}), nil, nil},
		{"own/root", "public-read", plain(record.Bucket{PublicAccess: record.BlockPublicACLs}), nil, fault.Denied},
		{"own/root", "private", plain(enforced), nil, ErrACLsDisabled},
		{"own/root", "bucket-owner-full-control", plain(enforced), nil, nil},
		{"other/root", "private", bucket("Allow", "s3:PutObject", ""), nil, nil},
		{"other/root", "public-read", bucket("Allow", "s3:PutObject", ""), nil, fault.Denied},
		{"own/root", "private", plain(record.Bucket{}), unknown, unknown},
		{"anonymous", "private", plain(enforced), unknown, fault.Denied},
	} {
		a := actor(t, test.who)
		a.ACL, _ = CannedACL(test.acl)
		a.ACL.Unresolved = test.unresolved
		if err := a.Authorize(policy.PutObject, test.bucket, "k", nil); !errors.Is(err, test.want) {
			t.Errorf("case %d: got %v, want %v", i, err, test.want)
		}
	}
}

func TestAMountIsTheRootThatDeniesStillBind(t *testing.T) {
	m := &Mount{Identities: identities(t, false), Tenant: "1", Now: time.Now}
	private, writeOnce := bucket("", "", ""), bucket("Deny", "s3:PutOverwriteObject", "")
	overwrites := func(b *catalog.Bucket) bool { return m.Authorize(policy.PutOverwriteObject, b, "k", nil) == nil }
	if !overwrites(private) || m.Restricted(private) || overwrites(writeOnce) || !m.Restricted(writeOnce) {
		t.Error("a deny makes no difference")
	}
	if !overwrites(bucket("Deny", "s3:*", `"Bool":{"aws:SecureTransport":false}`)) {
		t.Error("the mount counts as plain HTTP")
	}
	if m.Authorize(policy.BypassGovernanceRetention, private, "k", nil) == nil {
		t.Error("the mount bypasses governance")
	}
	m.Identities.Swap(identities(t, true).Current(), nil)
	if overwrites(private) || !m.Restricted(private) {
		t.Error("prevent_client_modification doesn't reach the mount")
	}
	m.Identities.Swap(new(identity.Set), nil)
	if m.Authorize(policy.GetObject, private, "k", nil) == nil {
		t.Error("the mount outlives its tenant")
	}
}

func TestEachPoolMakesItsSealKeyOnce(t *testing.T) {
	s := storetest.New(t)
	first, err1 := LoadSealKey(s)
	again, err2 := LoadSealKey(s)
	other, err3 := LoadSealKey(storetest.New(t))
	if err := errors.Join(err1, err2, err3); err != nil || first != again || first == other {
		t.Errorf("the keys are %x, %x and %x; error %v", first, again, other, err)
	}
}
