package server

import (
	"cmp"
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/daemon/api"
)

func (d *daemon) explain(ctx context.Context, q api.Question) (api.Explanation, error) {
	actor, err := d.askerOf(ctx, q)
	if err != nil {
		return api.Explanation{}, err
	}
	action, err := policy.ParseAction(q.Action)
	if err != nil {
		return api.Explanation{}, err
	}
	facts := policy.FactMap{}
	for name, values := range q.Conditions {
		key, err := policy.ParseKey(name)
		if err != nil {
			return api.Explanation{}, err
		}
		facts[key] = values
	}
	target, err := d.targetOf(q, action)
	if err != nil {
		return api.Explanation{}, err
	}
	if q.Version != "" {
		action = action.OnVersion()
	}
	action, decision := actor.Explain(action, target.Bucket, target.Key, target.Version, facts)
	answer := api.Explanation{
		Allowed: decision.Allowed, Principal: cmp.Or(actor.Origin().Principal, "anonymous"), Action: action.String(),
		Reason: decision.Reason(), Statement: decision.Verdict.Statement, Sid: decision.Verdict.Sid,
	}
	return answer, nil
}

func (d *daemon) askerOf(ctx context.Context, q api.Question) (actor *access.Actor, err error) {
	actor = &access.Actor{Identities: d.identities.Current(), Now: time.Now()}
	if q.Tenant == "" {
		return actor, nil
	}
	tenant := actor.Identities.TenantByName(q.Tenant)
	if tenant == nil {
		return nil, fault.Newf(fault.InvalidArgument, "there is no tenant named %q", q.Tenant)
	}
	actor.Principal, err = d.identities.Find(ctx, tenant, cmp.Or(q.User, "root"))
	return actor, err
}

// targetOf returns what the question is about. The object need not exist.
func (d *daemon) targetOf(q api.Question, action policy.Action) (o objects.Object, err error) {
	switch {
	case action == policy.ListAllMyBuckets || action == policy.CreateBucket:
		return objects.Object{Key: q.Bucket}, nil
	case q.Bucket == "" || action.OnObject() && q.Key == "":
		return o, fault.Newf(fault.InvalidArgument, "%s needs a bucket and, if it acts on an object, a key", action)
	case !action.OnObject():
		o.Bucket, err = d.core.Objects.Lookup(q.Bucket)
		return o, err
	}
	id, err := parseVersion(q.Version)
	if err != nil {
		return o, err
	}
	o.Key = q.Key
	err = d.core.Catalog.Store.View(func(tx *store.Tx) error {
		if o.Bucket, err = d.core.Catalog.Bucket(tx, q.Bucket); err != nil {
			return err
		}
		place, err := catalog.Find(tx, o.Bucket, q.Key)
		if err != nil {
			return err
		}
		if o.Version, err = catalog.VersionAt(tx, o.Bucket, place, id); o.Version != nil && o.Version.DeleteMarker {
			o.Version = nil
		}
		return err
	})
	return o, err
}
