package signature

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/s3api/uri"
)

// appendCanonicalRest appends all of version 4's canonical request that follows the path.
func (c *Claim) appendCanonicalRest(b []byte, r *http.Request, query uri.Query) []byte {
	b = append(c.appendCanonicalQuery(append(b, '\n'), query), '\n')
	for name := range strings.SplitSeq(c.signedHeaders, ";") {
		b = append(append(b, name...), ':')
		b = append(appendHeader(b, r, name), '\n')
	}
	b = append(append(b, '\n'), c.signedHeaders...)
	return append(append(b, '\n'), c.Payload...)
}

func (c *Claim) appendCanonicalQuery(b []byte, query uri.Query) []byte {
	if len(query) == 0 {
		return b
	}
	escaped := make(uri.Query, 0, 16)
	for _, p := range query {
		if c.Place != InQuery || p.Name != "X-Amz-Signature" {
			escaped = append(escaped, uri.Parameter{Name: escape(p.Name), Value: escape(p.Value)})
		}
	}
	slices.SortFunc(escaped, func(x, y uri.Parameter) int {
		return cmp.Or(strings.Compare(x.Name, y.Name), strings.Compare(x.Value, y.Value))
	})
	for i, p := range escaped {
		if i > 0 {
			b = append(b, '&')
		}
		b = append(append(append(b, p.Name...), '='), p.Value...)
	}
	return b
}

func escape(s string) string {
	escaped := uri.AppendComponent(make([]byte, 0, 128), s)
	if len(escaped) == len(s) {
		return s
	}
	return string(escaped)
}

// appendHeader appends the canonical value of the header whose name is given in lower case.
func appendHeader(b []byte, r *http.Request, name string) []byte {
	var values []string
	// net/http takes these two out of the map.
	switch name {
	case "host":
		return append(b, r.Host...)
	case "transfer-encoding":
		values = r.TransferEncoding
	default:
		values = lookup(r.Header, name)
	}
	for i, value := range values {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendFolded(b, value)
	}
	return b
}

// lookup is Header.Values without the allocation for the canonical name.
func lookup(h http.Header, name string) []string {
	key := append(make([]byte, 0, 64), name...)
	for i, c := range key {
		if 'a' <= c && c <= 'z' && (i == 0 || key[i-1] == '-') {
			key[i] = c - 'a' + 'A'
		}
	}
	return h[string(key)]
}

// appendFolded turns each run of blanks into one space. net/http has trimmed the ends.
func appendFolded(b []byte, value string) []byte {
	blank := false
	for i := range len(value) {
		c := value[i]
		if c == ' ' || c == '\t' {
			blank = true
			continue
		}
		if blank {
			b, blank = append(b, ' '), false
		}
		b = append(b, c)
	}
	return b
}
