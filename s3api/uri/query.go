package uri

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// Parameter is one decoded pair of a query.
type Parameter struct{ Name, Value string }

// Query holds parameters in the order received. Unlike url.Values it drops nothing, as a signature covers them all.
type Query []Parameter

// AppendQuery parses raw and appends its parameters to q.
func AppendQuery(q Query, raw string) (Query, error) {
	for pair := range strings.SplitSeq(raw, "&") {
		if pair == "" {
			continue
		}
		if len(q) == MaxParameters {
			return q, s3err.InvalidURI.Newf("A query may have %d parameters at most.", MaxParameters)
		}
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(rawName)
		value, valueErr := url.QueryUnescape(rawValue)
		if nameErr != nil || valueErr != nil {
			return q, unparsable()
		}
		q = append(q, Parameter{name, value})
	}
	return q, nil
}

// Lookup returns the first value of a parameter, and whether there is one.
func (q Query) Lookup(name string) (string, bool) {
	for i := range q {
		if q[i].Name == name {
			return q[i].Value, true
		}
	}
	return "", false
}

// Get returns the first value of a parameter, or "".
func (q Query) Get(name string) string {
	value, _ := q.Lookup(name)
	return value
}

// Has reports whether the parameter is present, even without a value.
func (q Query) Has(name string) bool {
	_, found := q.Lookup(name)
	return found
}

// ParseCount reads the value of a parameter or header that holds a number that isn't negative.
// An empty text gives fallback. The name is for the error.
func ParseCount(name, text string, fallback int) (int, error) {
	if text == "" {
		return fallback, nil
	}
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, s3err.InvalidArgument.New(name+" must be a whole number from 0 to 2147483647.").
			With("ArgumentName", name).With("ArgumentValue", text)
	}
	return int(n), nil
}
