package sts_test

import (
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/signature"
	"github.com/basaltstore/basalt/s3api/sts"
	"github.com/basaltstore/basalt/s3api/uri"
)

const account = "12345678901234567890"

// serve makes a call as the tenant's root, or anonymously if the version says so.
func serve(t *testing.T, version signature.Version, secure bool, form string) (answer string, issued *identity.Session, err error) {
	t.Helper()
	set, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{
		{ID: account, Name: "main", Keys: []identity.Key{{Access: "ROOTKEY", Secret: "root-secret"}}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	registry := identity.NewRegistry(set, time.Now)
	registry.UseSealKey(identity.SealKey{1})
	call := sts.Call{Actor: &access.Actor{Identities: set, Now: time.Now(), Secure: secure}, Claim: &signature.Claim{Version: version}}
	if version != signature.Anonymous {
		call.Actor.Principal, call.Claim.AccessKey = set.TenantByName("main").Root(), "ROOTKEY"
	}
	if call.Parameters, err = uri.AppendQuery(nil, form); err != nil {
		t.Fatal(err)
	}
	if call.Action, err = sts.ActionOf(call.Parameters); err != nil {
		return "", nil, err
	}
	var w s3xml.Writer
	issued, err = sts.Serve(t.Context(), registry, call, &w)
	return string(w.Bytes), issued, err
}

func TestARefusedCallIssuesNothing(t *testing.T) {
	for _, c := range []struct {
		version signature.Version
		secure  bool
		form    string
		want    s3err.Code
	}{
		{signature.V4, true, "Action=GetFederationToken", "InvalidAction"},
		{signature.V2, true, "Action=AssumeRole", s3err.AccessDenied},
		{signature.Anonymous, true, "Action=AssumeRole", s3err.AccessDenied},
		{signature.Anonymous, true, "Action=GetSessionToken", s3err.AccessDenied},
		{signature.Anonymous, true, "Action=GetCallerIdentity", s3err.AccessDenied},
		{signature.Anonymous, false, "Action=AssumeRoleWithLDAPIdentity", s3err.AccessDenied},
		{signature.Anonymous, true, "Action=AssumeRoleWithLDAPIdentity&Tenant=nobody", "ValidationError"},
		{signature.V4, true, "Action=AssumeRole&PolicyArns.member.1.arn=x", "ValidationError"},
		{signature.V4, true, "Action=AssumeRole&DurationSeconds=-1", s3err.InvalidArgument},
		{signature.V4, true, "Action=AssumeRole&Policy={", "MalformedPolicyDocument"},
	} {
		answer, issued, err := serve(t, c.version, c.secure, c.form)
		if err == nil || s3err.From(err).Code != c.want || issued != nil || answer != "" {
			t.Errorf("%+v: got %v and %q", c, err, answer)
		}
	}
}

func TestTheAnswerHoldsTheSessionThatWasIssued(t *testing.T) {
	answer, issued, err := serve(t, signature.V4, false, "Action=GetSessionToken")
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(answer, "<GetSessionTokenResult><Credentials><AccessKeyId>"+issued.Access+"<") ||
		!strings.HasSuffix(answer, "</GetSessionTokenResponse>") {
		t.Errorf("the answer is %s", answer)
	}
}
