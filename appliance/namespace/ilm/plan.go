package ilm

import (
	"cmp"
	"slices"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// DefaultRule is the name under which what no rule matches is placed.
const DefaultRule = "default"

// Authority is who decides a step of a plan.
type Authority string

// The authorities.
const (
	ByILM        Authority = "ilm"
	ByLifecycle  Authority = "lifecycle"
	ByClass      Authority = "storage class"
	ByCompliance Authority = "compliance"
)

// Cause is when something happens, and which rule asks for it.
type Cause struct {
	At        record.Time
	Authority Authority
	Rule      string
}

// Move is a placement from a time on.
type Move struct {
	Cause
	To           Placement
	StorageClass record.Class
}

// Moves are in the order of their times. The first holds from the beginning.
type Moves []Move

func (m Moves) at(now record.Time) Move {
	i := len(m) - 1
	for i > 0 && m[i].At > now {
		i--
	}
	return m[i]
}

// Plan is what will become of a version if nothing about it changes.
type Plan struct {
	Rule  string // of ILM
	Moves Moves  // empty for a delete marker
	// End is when it is deleted, or lifecycle.Never. In a versioned bucket a
	// lifecycle only puts a delete marker on a current version.
	End Cause
}

// Now returns the placement that is due.
func (p *Plan) Now(now record.Time) Move { return p.Moves.at(now) }

// Plan works out a version's future from the policy and its bucket's settings.
func (p *Policy) Plan(b *catalog.Bucket, rules *lifecycle.Configuration, s *lifecycle.Subject) Plan {
	expiry, governed := rules.Expiry(s, p.Day)
	plan := Plan{Rule: DefaultRule, End: Cause{expiry.At, ByLifecycle, expiry.Rule}}
	v := s.Version
	if v.DeleteMarker {
		return plan
	}
	rule := p.match(b, s)
	// Hard links share their bytes, so rules that told their names apart would move those back and forth.
	linked := v.Links > 1
	plan.Moves = p.timeline(rule, s)
	if linked && p.placesByKey(b) {
		plan.Moves = p.timeline(nil, s)
	}
	if rule != nil {
		plan.Rule = rule.Name
		if last := rule.Steps[len(rule.Steps)-1]; last.Delete && !governed {
			plan.End = Cause{p.Day.After(rule.reference(s), last.Day), ByILM, rule.Name}
		}
	}
	if placement, mapped := p.Classes[v.Class]; mapped {
		plan.Moves = Moves{{Cause{v.Written, ByClass, v.Class.String()}, placement, v.Class}}
	}
	if !linked || !rules.MovesByKey() {
		p.addTransitions(&plan, rules.Transitions(s, p.Day))
	}
	if b.Compliance.AutoDelete {
		plan.End = slices.MinFunc([]Cause{plan.End, {catalog.RetainedUntil(b, v.Written), ByCompliance, "AutoDelete"}},
			func(a, b Cause) int { return cmp.Compare(a.At, b.At) })
	}
	if plan.End.Authority != ByLifecycle || s.Replaced != 0 { // a delete marker harms no locked version
		plan.End.At = max(plan.End.At, protectedUntil(b, v))
	}
	return plan
}

// timeline returns the placements of a rule, which is nil for the default one.
func (p *Policy) timeline(r *Rule, s *lifecycle.Subject) Moves {
	v := s.Version
	moves := Moves{{Cause: Cause{v.Written, ByILM, DefaultRule}, StorageClass: v.Class}}
	if r == nil {
		return moves
	}
	moves[0].Rule = r.Name
	for _, step := range r.Steps {
		move := Move{Cause{max(p.Day.After(r.reference(s), step.Day), v.Written), ByILM, r.Name}, step.Placement, v.Class}
		switch {
		case step.Delete:
		case step.Day == 0 || move.At == v.Written:
			moves[0].To = step.Placement
		default:
			moves = append(moves, move)
		}
	}
	return moves
}

// addTransitions lets a bucket's transitions take over from the first of them on.
func (p *Policy) addTransitions(plan *Plan, transitions []lifecycle.Action) {
	first := true
	for _, t := range transitions {
		placement, mapped := p.Classes[t.Class]
		if !mapped || t.At == lifecycle.Never {
			continue
		}
		for first && len(plan.Moves) > 1 && plan.Moves[len(plan.Moves)-1].At >= t.At {
			plan.Moves = plan.Moves[:len(plan.Moves)-1]
		}
		plan.Moves, first = append(plan.Moves, Move{Cause{t.At, ByLifecycle, t.Rule}, placement, t.Class}), false
	}
}

// protectedUntil returns the time before which the catalog refuses to remove a version.
func protectedUntil(b *catalog.Bucket, v *record.Version) record.Time {
	switch {
	case v.LegalHold == record.HoldOn || b.Compliance.LegalHold:
		return lifecycle.Never
	case b.Compliance.Enabled:
		return catalog.RetainedUntil(b, v.Written)
	case v.Retention.Mode != record.Unlocked:
		return record.TimeOf(v.Retention.Until)
	}
	return 0
}
