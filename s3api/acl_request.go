package s3api

import (
	"cmp"
	"encoding/xml"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

type permissionName struct {
	permission   record.Permission
	name, header string
}

var permissionNames = [...]permissionName{
	{record.PermitRead, "READ", "X-Amz-Grant-Read"},
	{record.PermitWrite, "WRITE", "X-Amz-Grant-Write"},
	{record.PermitReadACL, "READ_ACP", "X-Amz-Grant-Read-Acp"},
	{record.PermitWriteACL, "WRITE_ACP", "X-Amz-Grant-Write-Acp"},
	{record.FullControl, "FULL_CONTROL", "X-Amz-Grant-Full-Control"},
}

var groupURIs = [...]string{
	record.GranteeAllUsers:      "http://acs.amazonaws.com/groups/global/AllUsers",
	record.GranteeAuthenticated: "http://acs.amazonaws.com/groups/global/AuthenticatedUsers",
	record.GranteeLogDelivery:   "http://acs.amazonaws.com/groups/s3/LogDelivery",
}

// grantee is a grantee as a client names it, by one of its fields.
type grantee struct{ ID, EmailAddress, URI string }

type aclDocument struct {
	XMLName xml.Name        `xml:"AccessControlPolicy"`
	Owner   record.TenantID `xml:"Owner>ID"`
	Grants  []struct {
		Grantee    grantee
		Permission string
	} `xml:"AccessControlList>Grant"`
}

// requestedACL gives the actor the ACL that the headers ask for, if they ask for one.
func (r *request) requestedACL() error {
	for _, p := range permissionNames {
		for _, list := range r.headers[p.header] {
			if err := r.grantFromHeader(p, list); err != nil {
				return err
			}
		}
	}
	canned := r.header("X-Amz-Acl")
	if canned == "" {
		return nil
	}
	if r.actor.ACL.Grants != nil {
		return s3err.InvalidRequest.New("A request can have a canned ACL or grants in headers, but not both.")
	}
	var known bool
	if r.actor.ACL, known = access.CannedACL(canned); !known {
		return invalidArgument("x-amz-acl", canned, "There is no such canned ACL.")
	}
	return nil
}

func (r *request) grantFromHeader(p permissionName, list string) error {
	for item := range strings.SplitSeq(list, ",") {
		kind, name, _ := strings.Cut(item, "=")
		name = strings.Trim(strings.TrimSpace(name), `"`)
		var to grantee
		switch strings.ToLower(strings.TrimSpace(kind)) {
		case "id":
			to.ID = name
		case "emailaddress":
			to.EmailAddress = name
		case "uri":
			to.URI = name
		}
		if to == (grantee{}) {
			return invalidArgument(strings.ToLower(p.header), list, "A grantee is written id=, emailAddress= or uri=, and its name.")
		}
		if err := r.grant(to, p.permission); err != nil {
			return err
		}
	}
	return nil
}

func (r *request) grant(to grantee, permission record.Permission) error {
	acl := &r.actor.ACL
	if len(acl.Grants) == access.MaxGrants {
		return s3err.MalformedACL.Newf("An ACL has at most %d grants.", access.MaxGrants)
	}
	g, err := r.resolve(to)
	g.Permission = permission
	acl.Grants, acl.Unresolved = append(acl.Grants, g), cmp.Or(acl.Unresolved, err)
	acl.ToBucketOwner = len(acl.Grants) == 1 && permission == record.FullControl
	return nil
}

func (r *request) resolve(to grantee) (record.Grant, error) {
	switch {
	case to.ID != "":
		if t := r.actor.Identities.TenantByID(record.TenantID(to.ID)); t != nil {
			return record.Grant{Tenant: t.ID}, nil
		}
		return record.Grant{}, invalidArgument("CanonicalUser/ID", to.ID, "No tenant has this id.")
	case to.EmailAddress != "":
		if t := r.actor.Identities.TenantByEmail(to.EmailAddress); t != nil {
			return record.Grant{Tenant: t.ID}, nil
		}
		return record.Grant{}, s3err.UnresolvableGrantByEmailAddress.New("No tenant has this address.").With("EmailAddress", to.EmailAddress)
	}
	if i := slices.Index(groupURIs[:], to.URI); i > 0 {
		return record.Grant{Grantee: record.Grantee(i)}, nil
	}
	return record.Grant{}, invalidArgument("Group/URI", to.URI, "There is no such group.")
}

// replacementACL reads the ACL of PutBucketAcl or PutObjectAcl, and returns the owner that it names, if any.
func (r *request) replacementACL() (record.TenantID, error) {
	if err := r.requestedACL(); err != nil {
		return "", err
	}
	body, err := r.document(maxACLBytes)
	switch inHeaders := r.actor.ACL.Grants != nil; {
	case err != nil || inHeaders && len(body) == 0:
		return "", err
	case inHeaders:
		return "", s3err.InvalidRequest.New("An ACL goes in the headers or in the body, but not in both.")
	}
	var document aclDocument
	if err := s3xml.Decode(body, &document); err != nil {
		return "", s3err.MalformedACL.New(s3err.From(err).Message)
	}
	r.event.Configuration, r.actor.ACL.Grants = body, record.ACL{}
	for _, g := range document.Grants {
		i := slices.IndexFunc(permissionNames[:], func(p permissionName) bool { return p.name == g.Permission })
		if i < 0 || g.Grantee == (grantee{}) {
			return "", s3err.MalformedACL.New("A grant needs a grantee, and READ, WRITE, READ_ACP, WRITE_ACP or FULL_CONTROL.")
		}
		if err := r.grant(g.Grantee, permissionNames[i].permission); err != nil {
			return "", err
		}
	}
	return document.Owner, nil
}

const maxACLBytes = 64 << 10
