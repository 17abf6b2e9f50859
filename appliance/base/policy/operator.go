package policy

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// family is the type of the values that an operator compares.
type family uint8

const (
	stringFamily family = iota + 1
	foldFamily
	likeFamily
	arnFamily
	numberFamily
	dateFamily
	boolFamily
	addressFamily
	nullFamily
)

// order is the set of outcomes of a comparison that an operator accepts.
type order uint8

const (
	less order = 1 << iota
	equal
	greater
)

func (o order) accepts(comparison int) bool { return o&(1<<(comparison+1)) != 0 }

type operator struct {
	family  family
	order   order
	negated bool
}

var operators = map[string]operator{
	"StringEquals":              {stringFamily, equal, false},
	"StringNotEquals":           {stringFamily, equal, true},
	"StringEqualsIgnoreCase":    {foldFamily, equal, false},
	"StringNotEqualsIgnoreCase": {foldFamily, equal, true},
	"StringLike":                {likeFamily, equal, false},
	"StringNotLike":             {likeFamily, equal, true},
	"ArnEquals":                 {arnFamily, equal, false},
	"ArnNotEquals":              {arnFamily, equal, true},
	"ArnLike":                   {arnFamily, equal, false},
	"ArnNotLike":                {arnFamily, equal, true},
	"NumericEquals":             {numberFamily, equal, false},
	"NumericNotEquals":          {numberFamily, equal, true},
	"NumericLessThan":           {numberFamily, less, false},
	"NumericLessThanEquals":     {numberFamily, less | equal, false},
	"NumericGreaterThan":        {numberFamily, greater, false},
	"NumericGreaterThanEquals":  {numberFamily, greater | equal, false},
	"DateEquals":                {dateFamily, equal, false},
	"DateNotEquals":             {dateFamily, equal, true},
	"DateLessThan":              {dateFamily, less, false},
	"DateLessThanEquals":        {dateFamily, less | equal, false},
	"DateGreaterThan":           {dateFamily, greater, false},
	"DateGreaterThanEquals":     {dateFamily, greater | equal, false},
	"Bool":                      {boolFamily, equal, false},
	"IpAddress":                 {addressFamily, equal, false},
	"NotIpAddress":              {addressFamily, equal, true},
	"Null":                      {nullFamily, equal, false},
}

// operand is a value in a policy. The operator's family says which field holds it.
type operand struct {
	text    template
	number  float64
	date    time.Time
	truth   bool
	network netip.Prefix
}

func (op operator) parseOperand(text string) (o operand, err error) {
	ok, want := true, ""
	switch op.family {
	case stringFamily, foldFamily, likeFamily:
		o.text, err = parseTemplate(text, op.family == likeFamily)
	case arnFamily:
		if rest, isURN := strings.CutPrefix(text, identityURN); isURN {
			text = identityARN + rest
		}
		o.text, err = parseTemplate(text, true)
		ok, want = len(o.text.variables) > 0 || strings.Count(text, ":") >= arnFields-1, "an ARN"
	case numberFamily:
		o.number, ok = parseNumber(text)
		want = "a number"
	case dateFamily:
		o.date, ok = parseDate(text)
		want = "an ISO 8601 date or a count of seconds"
	case boolFamily, nullFamily:
		o.truth, ok = parseBool(text)
		want = "true or false"
	case addressFamily:
		o.network, ok = parseNetwork(text)
		want = "an IP address or network"
	}
	if !ok {
		return o, fmt.Errorf("%q is not %s", text, want)
	}
	return o, err
}

// matches compares a request's value with an operand. A value of the wrong type matches nothing.
func (op operator) matches(o *operand, value string, r *Request, anyCase bool) bool {
	switch op.family {
	case numberFamily:
		n, ok := parseNumber(value)
		return ok && op.order.accepts(cmp.Compare(n, o.number))
	case dateFamily:
		date, ok := parseDate(value)
		return ok && op.order.accepts(date.Compare(o.date))
	case boolFamily:
		truth, ok := parseBool(value)
		return ok && truth == o.truth
	case addressFamily:
		address, err := netip.ParseAddr(value)
		return err == nil && o.network.Contains(address.Unmap().WithZone(""))
	default:
		text, ok := o.text.expand(r)
		if anyCase {
			text, value = FoldCase(text), FoldCase(value)
		}
		return ok && op.matchesText(text, value)
	}
}

func (op operator) matchesText(text, value string) bool {
	switch op.family {
	case foldFamily:
		return strings.EqualFold(text, value)
	case likeFamily:
		return match(text, value)
	case arnFamily:
		return matchARN(text, value)
	default:
		return text == value
	}
}

const arnFields = 6

// matchARN matches field by field, so that no wildcard reaches across a colon but in the last field.
func matchARN(pattern, value string) bool {
	patterns, values := strings.SplitN(pattern, ":", arnFields), strings.SplitN(value, ":", arnFields)
	if len(patterns) != arnFields || len(values) != arnFields {
		return false
	}
	for i := range patterns {
		if !match(patterns[i], values[i]) {
			return false
		}
	}
	return true
}

func parseNumber(text string) (float64, bool) {
	n, err := strconv.ParseFloat(text, 64)
	return n, err == nil && !math.IsNaN(n) && !math.IsInf(n, 0)
}

func parseBool(text string) (truth, ok bool) {
	truth = strings.EqualFold(text, "true")
	return truth, truth || strings.EqualFold(text, "false")
}

func parseDate(text string) (time.Time, bool) {
	for _, layout := range [...]string{time.RFC3339, "2006-01-02T15:04Z07:00", time.DateOnly, "2006-01", "2006"} {
		if date, err := time.Parse(layout, text); err == nil {
			return date, true
		}
	}
	seconds, err := strconv.ParseInt(text, 10, 40)
	return time.Unix(seconds, 0), err == nil
}

func parseNetwork(text string) (netip.Prefix, bool) {
	network, err := netip.ParsePrefix(text)
	if address, addressErr := netip.ParseAddr(text); addressErr == nil {
		network, err = address.Prefix(address.BitLen())
	}
	if err == nil && network.Addr().Is4In6() && network.Bits() >= 96 {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network.Masked(), err == nil
}
