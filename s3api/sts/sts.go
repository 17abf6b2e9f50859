// Package sts answers the calls of the Security Token Service, which issue
// temporary credentials and tell a caller who it is.
//
// It knows nothing of HTTP. Its caller authenticates the request, and sends the document.
package sts

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/signature"
	"github.com/basaltstore/basalt/s3api/uri"
)

// MaxFormBytes limits the body of a call.
const MaxFormBytes = 16 << 10

const namespace = "https://sts.amazonaws.com/doc/2011-06-15/"

const (
	validationError s3err.Code = "ValidationError"
	invalidAction   s3err.Code = "InvalidAction"
	malformedPolicy s3err.Code = "MalformedPolicyDocument"
)

// Action is the name of an operation.
type Action string

const (
	assumeRole         Action = "AssumeRole"
	assumeRoleWithLDAP Action = "AssumeRoleWithLDAPIdentity"
	getSessionToken    Action = "GetSessionToken"
	getCallerIdentity  Action = "GetCallerIdentity"
)

// ActionOf returns the operation that a call's parameters name.
func ActionOf(parameters uri.Query) (Action, error) {
	switch action := Action(parameters.Get("Action")); action {
	case assumeRole, assumeRoleWithLDAP, getSessionToken, getCallerIdentity:
		return action, nil
	default:
		return "", invalidAction.New("The Action must be AssumeRole, AssumeRoleWithLDAPIdentity, GetSessionToken or GetCallerIdentity.")
	}
}

// Call is a request that has been authenticated, or that is anonymous.
type Call struct {
	Action     Action    // from ActionOf
	Parameters uri.Query // those of the query and of the form
	Actor      *access.Actor
	Claim      *signature.Claim
	RequestID  string
}

// Serve carries out a call and writes its answer to w. It returns the session
// that it has issued, or nil if the call asks for none.
func Serve(ctx context.Context, identities *identity.Registry, c Call, w *s3xml.Writer) (issued *identity.Session, err error) {
	if c.Claim.Version == signature.V2 {
		return nil, s3err.AccessDenied.New("STS needs a signature of version 4, since version 2 doesn't cover the parameters.")
	}
	if c.Actor.Principal == nil && c.Action != assumeRoleWithLDAP {
		return nil, s3err.AccessDenied.New("The request must be signed.")
	}
	if c.Action == getCallerIdentity {
		c.begin(w)
		w.Text("Arn", c.Actor.Principal.ARN())
		w.Text("UserId", c.Actor.Principal.ID())
		w.Text("Account", c.Actor.Principal.Account)
		c.end(w)
		return nil, nil
	}

	var session identity.Session
	if c.Action == assumeRoleWithLDAP {
		session, err = c.signIn(ctx, identities)
	} else {
		session, err = c.assume(ctx, identities)
	}
	if wrong, ok := errors.AsType[*policy.Error](err); ok {
		return nil, malformedPolicy.New(wrong.Message)
	} else if err != nil {
		return nil, err
	}
	c.begin(w)
	c.writeSession(w, &session)
	c.end(w)
	return &session, nil
}

// assume issues a session to the holder of the key that signed the call.
func (c *Call) assume(ctx context.Context, identities *identity.Registry) (identity.Session, error) {
	terms, err := c.terms()
	if err != nil {
		return identity.Session{}, err
	}
	return identities.Assume(ctx, c.Claim.AccessKey, terms)
}

// signIn issues a session to a user of a tenant's LDAP directory.
func (c *Call) signIn(ctx context.Context, identities *identity.Registry) (none identity.Session, _ error) {
	if !c.Actor.Secure {
		return none, s3err.AccessDenied.New("A password is accepted only over TLS.")
	}
	known, named := c.Actor.Identities, c.Parameters.Get("Tenant")
	tenant := cmp.Or(known.TenantByID(record.TenantID(named)), known.TenantByName(named))
	if named == "" {
		tenant = known.OnlyFederated()
	}
	if tenant == nil {
		return none, validationError.New("The parameter Tenant must be the name or id of a tenant that has a directory.")
	}
	if err := tenant.AdmitAnonymous(c.Actor.Now); err != nil {
		return none, err
	}
	terms, err := c.terms()
	if err != nil {
		return none, err
	}
	return identities.SignIn(ctx, tenant, c.Parameters.Get("LDAPUsername"), c.Parameters.Get("LDAPPassword"), terms)
}

// terms reads what kind of session the caller asks for.
func (c *Call) terms() (identity.Terms, error) {
	for _, p := range c.Parameters {
		// To ignore these would give the session more than its owner meant to.
		if strings.HasPrefix(p.Name, "PolicyArns.") || p.Name == "SerialNumber" {
			return identity.Terms{}, validationError.New("There are no managed policies and no MFA devices; send a session policy as Policy.")
		}
	}
	seconds, err := uri.ParseCount("DurationSeconds", c.Parameters.Get("DurationSeconds"), int(identity.DefaultSession.Seconds()))
	if err != nil {
		return identity.Terms{}, err
	}
	return identity.Terms{
		Role: c.Parameters.Get("RoleArn"), Name: c.Parameters.Get("RoleSessionName"), Policy: c.Parameters.Get("Policy"),
		Duration: time.Duration(seconds) * time.Second, Facts: c.Actor.Facts(),
	}, nil
}
