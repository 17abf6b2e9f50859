package policy

import (
	"fmt"
	"slices"
	"strings"
)

// The most bytes that a policy may have.
const (
	MaxBucketBytes  = 20480
	MaxGroupBytes   = 5120 // also of a trust policy
	MaxSessionBytes = 2048
)

// grammar holds what differs between the kinds of policy.
type grammar struct {
	kind       string
	maxBytes   int
	principals bool   // statements name their principals
	trust      bool   // the one action is sts:AssumeRole, and there are no resources
	foreign    bool   // it may also be about other services
	bucket     string // every resource must be able to lie in this bucket
}

// ParseBucket parses the policy of the bucket named. Its errors, like those of the other parsers, are *Error.
func ParseBucket(text []byte, bucket string) (*Policy, error) {
	return grammar{kind: "bucket", maxBytes: MaxBucketBytes, principals: true, bucket: bucket}.parse(text)
}

// ParseGroup parses the policy of a group.
func ParseGroup(text []byte) (*Policy, error) {
	return grammar{kind: "group", maxBytes: MaxGroupBytes, foreign: true}.parse(text)
}

// ParseSession parses the policy that limits temporary credentials.
func ParseSession(text []byte) (*Policy, error) {
	return grammar{kind: "session", maxBytes: MaxSessionBytes, foreign: true}.parse(text)
}

// ParseTrust parses the policy that says who may assume a group.
func ParseTrust(text []byte) (*Policy, error) {
	return grammar{kind: "trust", maxBytes: MaxGroupBytes, principals: true, trust: true}.parse(text)
}

func (g grammar) parse(text []byte) (*Policy, error) {
	if len(text) > g.maxBytes {
		return nil, &Error{TooLong, fmt.Sprintf("a %s policy may have at most %d bytes", g.kind, g.maxBytes)}
	}
	root, err := parseJSON(text)
	if err != nil {
		return nil, err
	}
	statements, err := statementsOf(root)
	if err != nil {
		return nil, err
	}
	p := &Policy{}
	for i, n := range statements {
		s, err := g.statement(n)
		if err != nil {
			return nil, malformed("statement %d: %v", i+1, err)
		}
		p.statements = append(p.statements, s)
		p.public = p.public || s.isPublic()
		if s.effect == Deny {
			for word := range p.denied {
				p.denied[word] |= s.actions[word]
			}
		}
	}
	return p, nil
}

func statementsOf(root node) ([]node, error) {
	if root.kind != objectNode {
		return nil, malformed("a policy must be a JSON object")
	}
	var statements []node
	for _, n := range root.children {
		switch {
		case n.name == "Statement":
			statements = n.items()
		case n.name != "Version" && n.name != "Id":
			return nil, malformed("%q is not an element of a policy", n.name)
		case n.kind != stringNode:
			return nil, malformed("%s must be a string", n.name)
		case n.name == "Version" && n.text != "2012-10-17" && n.text != "2008-10-17":
			return nil, malformed("Version must be 2012-10-17 or 2008-10-17, not %q", n.text)
		}
	}
	if len(statements) == 0 {
		return nil, malformed("the policy has no statement")
	}
	return statements, nil
}

func (g grammar) statement(n node) (statement, error) {
	var s statement
	if n.kind != objectNode {
		return s, malformed("a statement must be a JSON object")
	}
	seen := map[string]bool{}
	// The order matters: the actions decide how the resources are checked, and both decide how the conditions
	// are.
	elements := slices.Clone(n.children)
	slices.SortStableFunc(elements, func(a, b node) int { return elementOrder(a.name) - elementOrder(b.name) })
	for _, element := range elements {
		name, negated := strings.CutPrefix(element.name, "Not")
		if seen[name] {
			return s, malformed("%s and Not%[1]s can't both be given", name)
		}
		seen[name] = true
		if err := g.element(&s, element, negated); err != nil {
			return s, err
		}
	}
	switch {
	case !seen["Effect"]:
		return s, malformed("Effect is missing")
	case !seen["Action"]:
		return s, malformed("Action is missing")
	case seen["Principal"] != g.principals:
		return s, g.misplaced("Principal", g.principals)
	case seen["Resource"] == g.trust:
		return s, g.misplaced("Resource", !g.trust)
	case s.notPrincipal && s.effect == Allow:
		return s, malformed("NotPrincipal goes only with Deny; with Allow it would let in every anonymous caller")
	}
	return s, nil
}

func elementOrder(name string) int {
	return slices.Index([]string{"Resource", "NotResource", "Condition"}, name)
}

func (g grammar) misplaced(element string, required bool) error {
	if required {
		return malformed("%s is missing", element)
	}
	return malformed("a %s policy has no %s", g.kind, element)
}

func (g grammar) element(s *statement, n node, negated bool) (err error) {
	switch n.name {
	case "Sid":
		s.sid = n.text
		if n.kind != stringNode {
			err = malformed("Sid must be a string")
		}
	case "Effect":
		if s.effect = (map[string]Effect{"Allow": Allow, "Deny": Deny})[n.text]; s.effect == Silent {
			err = malformed("Effect must be Allow or Deny")
		}
	case "Principal", "NotPrincipal":
		s.notPrincipal = negated
		s.principals, err = parsePrincipals(n)
	case "Action", "NotAction":
		s.actions, err = g.actions(n, negated)
		s.assumes = g.foreign && !negated && namesAssumeRole(n)
	case "Resource", "NotResource":
		s.notResource = negated
		err = g.setResources(s, n)
	case "Condition":
		// Conditions that no request can reach may use any key or operator of their own service.
		reachable := s.roles != nil || s.actions != actionSet{} && (len(s.resources) > 0 || s.notResource)
		if reachable || !g.foreign || n.kind != objectNode {
			s.conditions, err = g.conditions(n)
		}
	default:
		err = malformed("%q is not an element of a statement", n.name)
	}
	return err
}
