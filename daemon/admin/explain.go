package admin

import (
	"cmp"
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/daemon/api"
)

func (s *Service) explain(ctx context.Context, q api.Question) (api.Explanation, error) {
	actor, err := s.askerOf(ctx, q)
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
	target, err := s.targetOf(q, action)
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

func (s *Service) askerOf(ctx context.Context, q api.Question) (actor *access.Actor, err error) {
	actor = &access.Actor{Identities: s.Core.Identities.Current(), Now: time.Now()}
	if q.Tenant == "" {
		return actor, nil
	}
	tenant := actor.Identities.TenantByName(q.Tenant)
	if tenant == nil {
		return nil, fault.Newf(fault.InvalidArgument, "there is no tenant named %q", q.Tenant)
	}
	actor.Principal, err = s.Core.Identities.Find(ctx, tenant, cmp.Or(q.User, "root"))
	return actor, err
}

// targetOf returns what the question is about. The object need not exist.
func (s *Service) targetOf(q api.Question, action policy.Action) (o objects.Object, err error) {
	switch {
	case action == policy.ListAllMyBuckets || action == policy.CreateBucket:
		return objects.Object{Key: q.Bucket}, nil
	case q.Bucket == "" || action.OnObject() && q.Key == "":
		return o, fault.Newf(fault.InvalidArgument, "%s needs a bucket and, if it acts on an object, a key", action)
	case !action.OnObject():
		o.Bucket, err = s.Core.Objects.Lookup(q.Bucket)
		return o, err
	}
	id, err := parseVersion(q.Version)
	if err != nil {
		return o, err
	}
	return s.Core.Find(q.Bucket, q.Key, id)
}
