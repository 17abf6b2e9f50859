package policy

import "slices"

// Policy is a parsed policy. A nil *Policy has no statements.
type Policy struct {
	statements []statement
	denied     actionSet // every action that some statement might deny
	public     bool
}

type statement struct {
	sid          string
	effect       Effect
	principals   []principalName // nil where the policy's holder is the principal
	notPrincipal bool
	actions      actionSet
	resources    []template // nil in a trust policy
	notResource  bool
	conditions   []condition

	assumes bool       // the actions name sts:AssumeRole
	roles   []template // the resources of a statement that denies it
}

// Effect is what a policy says about a request.
type Effect uint8

// The effects, from the weakest to the strongest.
const (
	Silent Effect = iota // no statement applies
	Allow
	Deny
)

// Request is the question that a policy answers.
type Request struct {
	Principal *Principal // never nil
	Action    Action
	Bucket    string
	Key       string // counts only if the action is on an object
	Facts     Facts

	// Settled holds the keys whose conditions were met by an earlier request that this one continues, as a
	// part continues its upload. Such a condition holds in a statement that allows, and fails in one that denies.
	Settled KeySet
}

// Verdict is a policy's answer, and the statement that gave it.
type Verdict struct {
	Effect    Effect
	Statement int // counted from 1
	Sid       string
}

// Evaluate returns the first statement that denies the request or, failing that, the first that allows it.
func (p *Policy) Evaluate(r *Request) Verdict {
	if p == nil || !r.Action.Valid() {
		return Verdict{}
	}
	resource := r.Bucket
	if r.Action.OnObject() {
		resource += "/" + r.Key
	}
	return p.first(func(s *statement) bool {
		return s.actions.has(r.Action) && s.names(r.Principal) && s.covers(resource, r) && s.holds(r)
	})
}

// Trusts evaluates a trust policy: may the request's principal assume the group that holds it?
func (p *Policy) Trusts(r *Request) bool {
	return p != nil && p.first(func(s *statement) bool { return s.names(r.Principal) && s.holds(r) }).Effect == Allow
}

func (p *Policy) first(applies func(*statement) bool) Verdict {
	var verdict Verdict
	for i := range p.statements {
		s := &p.statements[i]
		if s.effect <= verdict.Effect || !applies(s) {
			continue
		}
		verdict = Verdict{Effect: s.effect, Statement: i + 1, Sid: s.sid}
		if s.effect == Deny {
			break
		}
	}
	return verdict
}

// MayDeny reports whether any statement denies the action to anybody under any condition.
func (p *Policy) MayDeny(a Action) bool { return p != nil && p.denied.has(a) }

// Combines reports whether a statement has conditions both on key and on one of others.
func (p *Policy) Combines(key KeyName, others KeySet) bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s statement) bool {
		var tested KeySet
		for i := range s.conditions {
			tested |= 1 << s.conditions[i].key.Name
		}
		return tested.has(key) && tested&others != 0
	})
}

// HasDenies reports whether any statement denies anything.
func (p *Policy) HasDenies() bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s statement) bool { return s.effect == Deny })
}

// Denies returns the policy without the statements that allow.
func (p *Policy) Denies() *Policy {
	if !p.HasDenies() {
		return nil
	}
	denies := &Policy{statements: slices.Clone(p.statements), denied: p.denied}
	for i := range denies.statements {
		if s := &denies.statements[i]; s.effect == Allow {
			s.effect = Silent // kept, so that the others keep their numbers
		}
	}
	return denies
}

// Public reports whether a statement allows something to callers whom it doesn't narrow down to fixed
// accounts, users or networks.
func (p *Policy) Public() bool { return p != nil && p.public }

func (s *statement) names(who *Principal) bool {
	if s.principals == nil {
		return true
	}
	for _, name := range s.principals {
		if name.matches(who) || s.effect == Deny && !s.notPrincipal && name.matchesForDeny(who) {
			return !s.notPrincipal
		}
	}
	return s.notPrincipal
}

func (s *statement) covers(resource string, r *Request) bool {
	return anyMatches(s.resources, resource, r) != s.notResource
}

func anyMatches(templates []template, resource string, r *Request) bool {
	for i := range templates {
		if pattern, ok := templates[i].expand(r); ok && match(pattern, resource) {
			return true
		}
	}
	return false
}

func (s *statement) holds(r *Request) bool {
	for i := range s.conditions {
		c := &s.conditions[i]
		if r.Settled.has(c.key.Name) {
			if s.effect == Deny {
				return false
			}
		} else if !c.holds(r) {
			return false
		}
	}
	return true
}

func (s *statement) isPublic() bool {
	if s.effect != Allow {
		return false
	}
	for i := range s.conditions {
		if s.conditions[i].fixesCaller() {
			return false
		}
	}
	for _, name := range s.principals {
		if name.kind == anybody {
			return true
		}
	}
	return false
}

type actionSet [(ActionCount + 63) / 64]uint64

func (s *actionSet) add(a Action)      { s[a/64] |= 1 << (a % 64) }
func (s *actionSet) has(a Action) bool { return a < ActionCount && s[a/64]&(1<<(a%64)) != 0 }
