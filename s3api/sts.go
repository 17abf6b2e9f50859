package s3api

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/signature"
	"github.com/basaltstore/basalt/s3api/uri"
)

const (
	stsNamespace = "https://sts.amazonaws.com/doc/2011-06-15/"
	maxSTSBytes  = 16 << 10

	stsValidationError s3err.Code = "ValidationError"
	stsInvalidAction   s3err.Code = "InvalidAction"
	stsMalformedPolicy s3err.Code = "MalformedPolicyDocument"
)

// sts serves the calls of the Security Token Service, whose parameters are a form or the query.
func (r *request) sts() error {
	form, err := r.document(maxSTSBytes)
	if err != nil {
		return err
	}
	if r.target.Query, err = uri.AppendQuery(r.target.Query, string(form)); err != nil {
		return err
	}
	action := r.query("Action")
	serve := map[string]func() error{
		"AssumeRole": r.assumeRole, "GetSessionToken": r.assumeRole,
		"AssumeRoleWithLDAPIdentity": r.signIn, "GetCallerIdentity": r.getCallerIdentity,
	}[action]
	if serve == nil {
		return stsInvalidAction.New("The Action must be AssumeRole, AssumeRoleWithLDAPIdentity, GetSessionToken or GetCallerIdentity.")
	}
	named := *r.op
	named.name, r.op = action, &named
	if r.claim.Version == signature.V2 {
		return s3err.AccessDenied.New("STS needs a signature of version 4, since version 2 doesn't cover the parameters.")
	}
	r.xml.Begin(action+"Response", stsNamespace)
	r.xml.Open(action + "Result")
	if err := serve(); err != nil {
		return err
	}
	r.xml.Close(action + "Result")
	r.xml.Open("ResponseMetadata")
	r.xml.Text("RequestId", r.id)
	r.xml.Close("ResponseMetadata")
	r.set("Cache-Control", "no-store")
	return r.replyXML(action + "Response")
}

func errUnsigned() error { return s3err.AccessDenied.New("The request must be signed.") }

func (r *request) getCallerIdentity() error {
	p := r.actor.Principal
	if p == nil {
		return errUnsigned()
	}
	r.xml.Text("Arn", p.ARN())
	r.xml.Text("UserId", p.ID())
	r.xml.Text("Account", p.Account)
	return nil
}

func (r *request) assumeRole() error {
	if r.actor.Principal == nil {
		return errUnsigned()
	}
	return r.issue(func(terms identity.Terms) (identity.Session, error) {
		return r.handler.config.Identities.Assume(r.ctx, r.claim.AccessKey, terms)
	})
}

func (r *request) signIn() error {
	if !r.actor.Secure {
		return s3err.AccessDenied.New("A password is accepted only over TLS.")
	}
	named := r.query("Tenant")
	tenant := cmp.Or(r.actor.Identities.TenantByID(record.TenantID(named)), r.actor.Identities.TenantByName(named))
	if named == "" {
		tenant = r.actor.Identities.OnlyFederated()
	}
	if tenant == nil {
		return stsValidationError.New("The parameter Tenant must be the name or id of a tenant that has a directory.")
	}
	if err := tenant.AdmitAnonymous(r.actor.Now); err != nil {
		return err
	}
	return r.issue(func(terms identity.Terms) (identity.Session, error) {
		return r.handler.config.Identities.SignIn(r.ctx, tenant, r.query("LDAPUsername"), r.query("LDAPPassword"), terms)
	})
}

func (r *request) issue(obtain func(identity.Terms) (identity.Session, error)) error {
	for _, p := range r.target.Query {
		// To ignore these would give the session more than its owner meant to.
		if strings.HasPrefix(p.Name, "PolicyArns.") || p.Name == "SerialNumber" {
			return stsValidationError.New("There are no managed policies and no MFA devices; send a session policy as Policy.")
		}
	}
	seconds, err := r.count("DurationSeconds", int(identity.DefaultSession.Seconds()))
	if err != nil {
		return err
	}
	terms := identity.Terms{
		Role: r.query("RoleArn"), Policy: r.query("Policy"), Duration: time.Duration(seconds) * time.Second, Facts: r.actor.Facts(),
		Name: r.query("RoleSessionName"),
	}
	session, err := obtain(terms)
	if wrong, ok := errors.AsType[*policy.Error](err); ok {
		return stsMalformedPolicy.New(wrong.Message)
	} else if err != nil {
		return err
	}
	r.actor.Principal = cmp.Or(r.actor.Principal, session.Principal)
	r.event.Configuration = fmt.Appendf(nil, "issued %s as %s", identity.KeyHash(session.Access), session.Principal.ARN())

	r.xml.Open("Credentials")
	r.xml.Text("AccessKeyId", session.Access)
	r.xml.Text("SecretAccessKey", session.Secret)
	r.xml.Text("SessionToken", session.Token)
	r.xml.Time("Expiration", session.Expires)
	r.xml.Close("Credentials")
	r.xml.Open("AssumedRoleUser")
	r.xml.Text("Arn", session.Principal.ARN())
	r.xml.Text("AssumedRoleId", cmp.Or(session.Principal.RoleSession, session.Access+":"+terms.Name))
	r.xml.Close("AssumedRoleUser")
	return nil
}

// failSTS answers with an error in the envelope that STS clients expect.
func (r *request) failSTS(refusal *s3err.Error) {
	party := "Sender"
	if refusal.Status >= 500 {
		party = "Receiver"
	}
	r.xml.Begin("ErrorResponse", stsNamespace)
	r.xml.Open("Error")
	r.xml.Text("Type", party)
	r.xml.Text("Code", string(refusal.Code))
	r.xml.Text("Message", refusal.Message)
	r.xml.Close("Error")
	r.xml.Text("RequestId", r.id)
	r.xml.Close("ErrorResponse")
	_ = r.replyWith(refusal.Status, "application/xml", r.xml.Bytes)
}
