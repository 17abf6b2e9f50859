package policy

import (
	"slices"
	"strings"
)

func parsePrincipals(n node) ([]principalName, error) {
	if n.kind == stringNode && n.text == "*" {
		return []principalName{{kind: anybody}}, nil
	}
	if n.kind != objectNode || len(n.children) == 0 {
		return nil, malformed(`%s must be "*" or an object such as {"AWS": "ACCOUNT"}`, n.name)
	}
	var names []principalName
	for _, member := range n.children {
		if member.name != "AWS" && member.name != "SGWS" && member.name != "CanonicalUser" {
			return nil, malformed("%q is not a kind of principal; use AWS", member.name)
		}
		texts, err := member.texts(false)
		if err != nil {
			return nil, err
		}
		for _, text := range texts {
			name, err := parsePrincipalName(text)
			if err != nil {
				return nil, err
			}
			names = append(names, name)
		}
	}
	return names, nil
}

// ParseAction returns the permission with the name given, in any case and with or without "s3:".
func ParseAction(name string) (Action, error) {
	for a := Action(1); a < ActionCount; a++ {
		if strings.EqualFold(actionNames[a], name) || strings.EqualFold(actionNames[a], "s3:"+name) {
			return a, nil
		}
	}
	return 0, malformed("%q is not a permission", name)
}

func (g grammar) actions(n node, negated bool) (actionSet, error) {
	var named, others actionSet
	texts, err := n.texts(false)
	if err != nil {
		return named, err
	}
	for _, text := range texts {
		pattern := wildcards(strings.ToLower(text))
		if g.trust && (negated || !match(pattern, "sts:assumerole")) {
			return named, malformed("the Action of a trust policy must be sts:AssumeRole")
		}
		if !g.trust && !named.addMatching(pattern) && (!g.foreign || !isForeignAction(text)) {
			return named, malformed("the action %q matches no permission", text)
		}
	}
	if !negated {
		return named, nil
	}
	for a := Action(1); a < ActionCount; a++ {
		// Whoever may put may overwrite, so "deny all but PutObject" is not meant as write-once.
		if !named.has(a) && (a != PutOverwriteObject || !named.has(PutObject)) {
			others.add(a)
		}
	}
	return others, nil
}

func (s *actionSet) addMatching(pattern string) (found bool) {
	for a := Action(1); a < ActionCount; a++ {
		if match(pattern, strings.ToLower(actionNames[a])) {
			s.add(a)
			found = true
		}
	}
	return found
}

func (g grammar) setResources(s *statement, n node) (err error) {
	if s.assumes && s.effect == Deny {
		if s.roles, err = parseRoles(n); err != nil {
			return err
		}
	}
	if g.foreign && s.actions == (actionSet{}) {
		_, err = n.texts(false)
		return err
	}
	s.resources, err = g.resources(n)
	return err
}

func (g grammar) resources(n node) ([]template, error) {
	texts, err := n.texts(false)
	if err != nil {
		return nil, err
	}
	if g.foreign {
		texts = slices.DeleteFunc(texts, isForeignResource)
	}
	templates := make([]template, len(texts))
	for i, text := range texts {
		path, ok := cutEither(text, "arn:aws:s3:::", "urn:sgws:s3:::")
		if !ok && text != "*" || path == "" {
			return nil, malformed("the resource %q is not of the form arn:aws:s3:::BUCKET or arn:aws:s3:::BUCKET/KEY", text)
		}
		if templates[i], err = parseTemplate(path, true); err != nil {
			return nil, err
		}
		if g.bucket != "" && !mayLieIn(path, g.bucket) {
			return nil, malformed("the resource %q is not in the bucket %s", text, g.bucket)
		}
	}
	return templates, nil
}

// mayLieIn reports whether a resource can match anything in the bucket. It catches a policy that was copied
// from another bucket, whose denies would guard nothing.
func mayLieIn(path, bucket string) bool {
	name, _, _ := strings.Cut(path, "/")
	if i := strings.IndexAny(name, "*?$"); i >= 0 {
		return strings.HasPrefix(bucket, name[:i])
	}
	return name == bucket
}

func (g grammar) conditions(n node) ([]condition, error) {
	if n.kind != objectNode {
		return nil, malformed("Condition must be a JSON object")
	}
	var conditions []condition
	for _, operator := range n.children {
		if operator.kind != objectNode || len(operator.children) == 0 {
			return nil, malformed("the condition %q must be an object with at least one key", operator.name)
		}
		for _, key := range operator.children {
			values, err := key.texts(true)
			if err != nil {
				return nil, err
			}
			c, err := g.condition(operator.name, key.name, values)
			if err != nil {
				return nil, err
			}
			conditions = append(conditions, c)
		}
	}
	return conditions, nil
}
