package s3api

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

func (r *request) getBucketACL() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	return r.replyACL(b.ACL, b)
}

func (r *request) putBucketACL() error {
	owner, err := r.replacementACL()
	if err != nil {
		return err
	}
	return r.tryConfigure(http.StatusOK, func(b *catalog.Bucket) error {
		b.ACL = r.actor.ACL.Stored()
		return checkOwner(owner, b)
	})
}

func (r *request) getObjectACL() error {
	o, err := r.objects.Stat(r.call)
	if r.setVersion(o); err != nil {
		return err
	}
	return r.replyACL(o.Version.ACL, o.Bucket)
}

func (r *request) putObjectACL() error {
	owner, err := r.replacementACL()
	if err != nil {
		return err
	}
	return r.amend(http.StatusOK, func(b *catalog.Bucket, v *record.Version) error {
		v.ACL = r.actor.ACL.Stored()
		return checkOwner(owner, b)
	})
}

func checkOwner(named record.TenantID, b *catalog.Bucket) error {
	if named != "" && named != b.Tenant {
		return s3err.AccessDenied.New("An ACL can't change the owner, who is the bucket's tenant.")
	}
	return nil
}

func (r *request) replyACL(stored record.ACL, b *catalog.Bucket) error {
	const root = "AccessControlPolicy"
	r.xml.Begin(root, s3xml.Amazon)
	r.writeAccount("Owner", b.Tenant)
	r.xml.Open("AccessControlList")
	grants := access.EffectiveACL(stored, b)
	// Groups, which have no tenant, come first, as in a canned ACL.
	slices.SortStableFunc(grants, func(x, y record.Grant) int { return cmp.Compare(x.Tenant, y.Tenant) })
	for _, g := range grants {
		r.xml.Raw(`<Grant><Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type=`)
		if g.Grantee == record.GranteeTenant {
			r.xml.Raw(`"CanonicalUser">`)
			r.xml.Text("ID", string(g.Tenant))
			if t := r.actor.Identities.TenantByID(g.Tenant); t != nil {
				r.xml.Text("DisplayName", t.Name)
			}
		} else {
			r.xml.Raw(`"Group">`)
			r.xml.Text("URI", groupURIs[g.Grantee])
		}
		r.xml.Close("Grantee")
		if i := slices.IndexFunc(permissionNames[:], func(p permissionName) bool { return p.permission == g.Permission }); i >= 0 {
			r.xml.Text("Permission", permissionNames[i].name)
		}
		r.xml.Close("Grant")
	}
	r.xml.Close("AccessControlList")
	return r.replyXML(root)
}
