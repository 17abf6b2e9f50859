package policy

import (
	"slices"
	"strings"
	"time"
)

// Role is the kind of caller that a Principal is.
type Role uint8

// The kinds of caller.
const (
	Anonymous Role = iota
	Root
	User
	FederatedUser
	AssumedGroup // a session that has a group's permissions in place of its user's; Name is the group's
)

// Principal is a caller as policies see it. The zero value is the anonymous caller.
type Principal struct {
	Role            Role
	Account         string
	Name            string
	UUID            string
	Groups          []string
	FederatedGroups []string // by name, and by distinguished name

	// Aliases holds the other names of a federated user's entry.
	Aliases []string
	// DenyOnlyGroups holds the federated groups whose denies reach the caller, though their allows don't.
	DenyOnlyGroups []string
	// RoleSession is the id of an AssumedGroup: that of the group, a colon, and the session's name.
	RoleSession string
	// Issued is when the caller's temporary credentials were issued, and zero for a long-lived key.
	Issued time.Time
}

// anonymousID is the account and the id of a caller who has signed nothing.
const anonymousID = "anonymous"

// ID returns the principal's aws:userid.
func (p *Principal) ID() string {
	switch {
	case p.Role == Anonymous:
		return anonymousID
	case p.Role == Root:
		return p.Account
	case p.Role == AssumedGroup:
		return p.RoleSession
	case p.UUID == "":
		return p.Account + ":" + p.Name
	default:
		return p.UUID
	}
}

const (
	identityARN = "arn:aws:iam::"
	identityURN = "urn:sgws:identity::"
)

// ARN returns the principal's name in Amazon's spelling, or "" if it is anonymous.
func (p *Principal) ARN() string { return p.spell(identityARN) }

// URN returns the principal's name in StorageGRID's spelling, or "" if it is anonymous.
func (p *Principal) URN() string { return p.spell(identityURN) }

func (p *Principal) spell(prefix string) string {
	switch p.Role {
	case Root:
		return prefix + p.Account + ":root"
	case User:
		return prefix + p.Account + ":user/" + p.Name
	case FederatedUser:
		return prefix + p.Account + ":federated-user/" + p.Name
	case AssumedGroup:
		return prefix + p.Account + ":group/" + p.Name
	default:
		return ""
	}
}

// SplitIdentity splits an identity's ARN or URN into the account and the rest, such as "group/readers".
func SplitIdentity(name string) (account, rest string, ok bool) {
	rest, ok = cutEither(name, identityARN, identityURN)
	if !ok {
		return "", "", false
	}
	return strings.Cut(rest, ":")
}

func cutEither(s, prefix, other string) (string, bool) {
	if rest, ok := strings.CutPrefix(s, prefix); ok {
		return rest, true
	}
	return strings.CutPrefix(s, other)
}

type nameKind uint8

const (
	anybody nameKind = iota + 1
	wholeAccount
	accountRoot
	localUser
	localGroup
	federatedUser
	federatedGroup
	userUUID
)

var nameKinds = map[string]nameKind{
	"user": localUser, "group": localGroup, "role": localGroup,
	"federated-user": federatedUser, "federated-group": federatedGroup, "user-uuid": userUUID,
}

// principalName is one value of a Principal or NotPrincipal element.
type principalName struct {
	kind    nameKind
	account string
	name    string
}

func parsePrincipalName(text string) (principalName, error) {
	if text == "*" {
		return principalName{kind: anybody}, nil
	}
	if strings.ContainsAny(text, "*?") {
		return principalName{}, malformed("the principal %q has a wildcard; only \"*\" alone is one", text)
	}
	if text != "" && strings.Trim(text, "0123456789") == "" {
		return principalName{kind: wholeAccount, account: text}, nil
	}
	if account, rest, ok := SplitIdentity(text); ok && account != "" {
		if rest == "root" {
			return principalName{kind: accountRoot, account: account}, nil
		}
		if word, name, _ := strings.Cut(rest, "/"); nameKinds[word] != 0 && name != "" {
			return principalName{nameKinds[word], account, name}, nil
		}
	}
	return principalName{}, malformed("the principal %q is neither an account id nor the ARN of a root, user or group", text)
}

// matches ignores case in names from a directory, as the directory does: otherwise a deny of "alex" would
// miss the user whom the directory spells "Alex".
func (n principalName) matches(p *Principal) bool {
	if n.kind == anybody {
		return true
	}
	if p.Role == Anonymous || p.Account != n.account {
		return false
	}
	switch n.kind {
	case accountRoot:
		return p.Role == Root
	case localUser:
		return p.Role == User && p.Name == n.name
	case localGroup:
		return slices.Contains(p.Groups, n.name)
	case federatedUser:
		return p.Role == FederatedUser && (strings.EqualFold(p.Name, n.name) || containsFold(p.Aliases, n.name))
	case federatedGroup:
		return containsFold(p.FederatedGroups, n.name)
	case userUUID:
		return strings.EqualFold(p.UUID, n.name)
	default:
		return true
	}
}

// matchesForDeny reports whether a deny reaches the principal under a name that an allow doesn't.
func (n principalName) matchesForDeny(p *Principal) bool {
	return n.kind == federatedGroup && p.Account == n.account && containsFold(p.DenyOnlyGroups, n.name)
}

func containsFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}
