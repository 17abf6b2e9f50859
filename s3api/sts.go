package s3api

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/s3api/sts"
	"github.com/basaltstore/basalt/s3api/uri"
)

// serveSTS hands a call to package sts. Its parameters are in a form, in the query, or in both.
func (r *request) serveSTS() error {
	form, err := r.document(sts.MaxFormBytes)
	if err != nil {
		return err
	}
	if r.target.Query, err = uri.AppendQuery(r.target.Query, string(form)); err != nil {
		return err
	}
	action, err := sts.ActionOf(r.target.Query)
	if err != nil {
		return err
	}
	// All actions share one row, but the metrics and the audit log tell them apart.
	named := *r.op
	named.name = string(action)
	r.op = &named

	call := sts.Call{Action: action, Parameters: r.target.Query, Actor: &r.actor, Claim: &r.auth.Claim, RequestID: r.id}
	issued, err := sts.Serve(r.ctx, r.handler.config.Identities, call, &r.xml)
	if err != nil {
		return err
	}
	if err := r.objects.CheckLease(); err != nil {
		return err
	}
	if issued != nil {
		r.actor.Principal = cmp.Or(r.actor.Principal, issued.Principal) // A sign-in is audited under its user's name.
		r.event.Configuration = fmt.Appendf(nil, "issued %s as %s", identity.KeyHash(issued.Access), issued.Principal.ARN())
	}
	r.set("Cache-Control", "no-store")
	return r.replyWith(http.StatusOK, "application/xml", r.xml.Bytes)
}
