package policy

import (
	"net/netip"
	"slices"
	"strings"
)

// condition is one operator applied to one key.
type condition struct {
	operator
	key      Key
	set      setForm
	ifExists bool
	operands []operand
}

type setForm uint8

const (
	single setForm = iota
	forAll
	forAny
)

func (g grammar) condition(operatorName, keyName string, values []string) (condition, error) {
	var c condition
	name := operatorName
	if rest, ok := strings.CutPrefix(name, "ForAllValues:"); ok {
		c.set, name = forAll, rest
	} else if rest, ok := strings.CutPrefix(name, "ForAnyValue:"); ok {
		c.set, name = forAny, rest
	}
	name, c.ifExists = strings.CutSuffix(name, "IfExists")
	c.operator = operators[name]
	if c.family == 0 || c.family == nullFamily && (c.ifExists || c.set != single) {
		return c, malformed("%q is not a condition operator", operatorName)
	}
	var err error
	if g.foreign && isForeignKey(keyName) {
		c.key = Key{KeyAbsent, strings.ToLower(keyName)}
	} else if c.key, err = ParseKey(keyName); err != nil {
		return c, err
	}
	if c.family != nullFamily && c.family != addressFamily && c.key.Name == KeySourceIP &&
		slices.ContainsFunc(values, func(v string) bool { return strings.Contains(v, "/") }) {
		return c, malformed("%s can't compare %s with a network; use IpAddress or NotIpAddress", operatorName, keyName)
	}
	for _, value := range values {
		o, err := c.parseOperand(value)
		if err != nil {
			return c, malformed("%s of %s: %v", operatorName, keyName, err)
		}
		c.operands = append(c.operands, o)
	}
	return c, nil
}

func (c *condition) holds(r *Request) bool {
	values := r.fact(c.key)
	if c.family == nullFamily {
		return slices.ContainsFunc(c.operands, func(o operand) bool { return o.truth == (len(values) == 0) })
	}
	if len(values) == 0 && c.ifExists {
		return true
	}
	// A plain negated operator says that no value matches, and so it holds when there are none.
	every := c.set == forAll || c.set == single && c.negated
	for _, value := range values {
		if passes := c.matchesAny(value, r) != c.negated; passes != every {
			return passes
		}
	}
	return every
}

func (c *condition) matchesAny(value string, r *Request) bool {
	// A directory ignores case, so a deny of "alex" must reach the user whom it spells "Alex".
	anyCase := r.Principal.Role == FederatedUser && (c.key.Name == KeyUsername || c.key.Name == KeyPrincipalARN)
	for i := range c.operands {
		if c.matches(&c.operands[i], value, r, anyCase) {
			return true
		}
	}
	return false
}

const callerKeys KeySet = 1<<KeyUserID | 1<<KeyPrincipalAccount | 1<<KeyPrincipalARN | 1<<KeyAbsentCaller

// fixesCaller reports whether the condition limits a statement to known callers or networks.
func (c *condition) fixesCaller() bool {
	if c.negated || c.ifExists || c.set == forAll {
		return false
	}
	switch c.family {
	case addressFamily:
		return c.key.Name == KeySourceIP && !slices.ContainsFunc(c.operands, func(o operand) bool { return isWideNetwork(o.network) })
	case stringFamily, foldFamily, likeFamily, arnFamily:
		return callerKeys.has(c.key.Name) && !slices.ContainsFunc(c.operands, func(o operand) bool {
			return !o.text.fixed() || strings.EqualFold(o.text.tail, anonymousID)
		})
	default:
		return false
	}
}

// isWideNetwork reports whether a network is too wide to count as a restriction, by Amazon's measure.
func isWideNetwork(network netip.Prefix) bool {
	if network.Addr().Is4() {
		return network.Bits() < 8
	}
	return network.Bits() < 32 && (!network.Addr().IsPrivate() || network.Bits() < 7)
}
