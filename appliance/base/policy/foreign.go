package policy

import (
	"regexp"
	"slices"
	"strings"
)

// A group or session policy is often written for all of Amazon's cloud: a table catalog's has statements about
// its keys, for one. What such a policy names outside Basalt is called foreign. A foreign action or resource
// matches no request, and no request has a foreign condition key. The same goes on Amazon for a call to S3.

var (
	serviceAction = regexp.MustCompile(`^([a-z][a-z0-9-]*):[a-z0-9*?]+$`)
	serviceARN    = regexp.MustCompile(`^arn:[a-z*-]+:([a-z][a-z0-9-]*):`)
	serviceKey    = regexp.MustCompile(`^([a-z][a-z0-9.-]*)(/[^:]*)?:.`)

	// These match the parts of S3 itself that lie outside buckets, such as access points and batch jobs.
	controlAction = regexp.MustCompile(`accesspoint|accessgrant|storagelens|job|accountpublicaccessblock`)
	controlARN    = regexp.MustCompile(`^arn:[a-z*-]+:s3:[^:]*:[^:]+:(accesspoint/|job/|storage-lens|access-grants)`)
)

func isForeignAction(text string) bool {
	text = strings.ToLower(text)
	parts := serviceAction.FindStringSubmatch(text)
	return parts != nil && (parts[1] != "s3" || controlAction.MatchString(text))
}

func isForeignResource(text string) bool {
	parts := serviceARN.FindStringSubmatch(text)
	return parts != nil && parts[1] != "s3" || controlARN.MatchString(text)
}

// isForeignKey reports whether a condition key belongs to another service. It is false for the prefixes
// under which a misspelt key would void a deny, and for those with which MinIO describes the caller.
func isForeignKey(text string) bool {
	parts := serviceKey.FindStringSubmatch(strings.ToLower(text))
	return parts != nil && !slices.Contains([]string{"aws", "s3", "sts", "sgws", "ldap", "jwt"}, parts[1])
}

// namesAssumeRole reports whether an Action element names that call under its service's name.
func namesAssumeRole(n node) bool {
	return slices.ContainsFunc(n.items(), func(item node) bool {
		text := strings.ToLower(item.text)
		return strings.HasPrefix(text, "sts:") && match(wildcards(text), "sts:assumerole")
	})
}

// parseRoles reads the resources of a statement about sts:AssumeRole, which are whole ARNs.
func parseRoles(n node) ([]template, error) {
	texts, err := n.texts(false)
	roles := make([]template, len(texts))
	for i := 0; i < len(texts) && err == nil; i++ {
		roles[i], err = parseTemplate(texts[i], true)
	}
	return roles, err
}

// DeniesAssuming reports whether a statement of a group's policy denies sts:AssumeRole by name, for the role
// that has these ARNs.
func (p *Policy) DeniesAssuming(r *Request, arns []string) bool {
	return p != nil && p.first(func(s *statement) bool {
		named := slices.ContainsFunc(arns, func(arn string) bool { return anyMatches(s.roles, arn, r) })
		return s.roles != nil && named != s.notResource && s.holds(r)
	}).Effect == Deny
}
