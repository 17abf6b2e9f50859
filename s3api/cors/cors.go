// Package cors holds a bucket's rules for cross-origin requests from browsers.
package cors

import (
	"encoding/xml"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// Limits of a configuration.
const (
	MaxRules = 100
	MaxBytes = 64 << 10
)

// MaxAsked is the most headers that one request may ask about. Anybody can ask, and each is held against every rule.
const MaxAsked = 100

// Configuration is the document of PutBucketCors.
type Configuration struct {
	XMLName xml.Name `xml:"CORSConfiguration"`
	Rules   []Rule   `xml:"CORSRule"`
}

// Rule admits some origins. An origin or a header may hold one "*".
type Rule struct {
	ID      string   `xml:"ID,omitempty"`
	Origins []string `xml:"AllowedOrigin"`
	Methods []string `xml:"AllowedMethod"`
	Headers []string `xml:"AllowedHeader"`
	Expose  []string `xml:"ExposeHeader"`
	MaxAge  *int32   `xml:"MaxAgeSeconds"`
}

// Parse reads and validates a configuration.
func Parse(document []byte) (*Configuration, error) {
	var c Configuration
	if err := s3xml.Decode(document, &c); err != nil {
		return nil, err
	}
	if len(c.Rules) == 0 || len(c.Rules) > MaxRules {
		return nil, s3err.MalformedXML.Newf("A CORS configuration has 1 to %d rules.", MaxRules)
	}
	for i := range c.Rules {
		if err := c.Rules[i].validate(); err != nil {
			return nil, err
		}
	}
	return &c, nil
}

func (r *Rule) validate() error {
	if len(r.Origins) == 0 || len(r.Methods) == 0 {
		return s3err.MalformedXML.New("A CORS rule needs an AllowedOrigin and an AllowedMethod.")
	}
	for _, method := range r.Methods {
		if !slices.Contains([]string{"GET", "HEAD", "PUT", "POST", "DELETE"}, method) {
			return s3err.InvalidRequest.Newf("A CORS rule can't allow the method %q.", method)
		}
	}
	for _, pattern := range slices.Concat(r.Origins, r.Headers) {
		if strings.Count(pattern, "*") > 1 {
			return s3err.InvalidRequest.Newf("%q has more than one wildcard.", pattern)
		}
	}
	for _, name := range r.Expose {
		if strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c > '~' }) {
			return s3err.InvalidRequest.Newf("ExposeHeader %q isn't the name of a header.", name)
		}
	}
	return nil
}

// Request is what a browser asks to do.
type Request struct {
	Origin  string
	Method  string
	Headers []string // in lower case
}

// RequestOf reads the question that a preflight or a real request puts.
func RequestOf(r *http.Request) Request {
	q := Request{Origin: r.Header.Get("Origin"), Method: r.Header.Get("Access-Control-Request-Method")}
	if q.Method == "" && r.Method != http.MethodOptions {
		q.Method = r.Method
	}
	for _, list := range r.Header.Values("Access-Control-Request-Headers") {
		q.Headers = append(q.Headers, strings.FieldsFunc(strings.ToLower(list), func(c rune) bool { return c == ',' || c == ' ' })...)
	}
	return q
}

// Answer sets the response headers of the first rule that admits q, and reports whether one does.
func (c *Configuration) Answer(q Request, h http.Header) bool {
	h.Set("Vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method")
	for i := range c.Rules {
		if rule := &c.Rules[i]; rule.admits(q) {
			rule.answer(q, h)
			return true
		}
	}
	return false
}

func (r *Rule) admits(q Request) bool {
	return len(q.Headers) <= MaxAsked && anyMatches(r.Origins, q.Origin) && slices.Contains(r.Methods, q.Method) &&
		!slices.ContainsFunc(q.Headers, func(name string) bool { return !anyMatches(r.Headers, name) })
}

func (r *Rule) answer(q Request, h http.Header) {
	if slices.Contains(r.Origins, "*") {
		h.Set("Access-Control-Allow-Origin", "*")
	} else {
		h.Set("Access-Control-Allow-Origin", q.Origin)
		h.Set("Access-Control-Allow-Credentials", "true")
	}
	h.Set("Access-Control-Allow-Methods", strings.Join(r.Methods, ", "))
	if len(q.Headers) > 0 {
		h.Set("Access-Control-Allow-Headers", strings.Join(q.Headers, ", "))
	}
	if len(r.Expose) > 0 {
		h.Set("Access-Control-Expose-Headers", strings.Join(r.Expose, ", "))
	}
	if r.MaxAge != nil {
		h.Set("Access-Control-Max-Age", strconv.Itoa(int(*r.MaxAge)))
	}
}

func anyMatches(patterns []string, text string) bool {
	text = strings.ToLower(text)
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		head, tail, wild := strings.Cut(strings.ToLower(pattern), "*")
		rest, found := strings.CutPrefix(text, head)
		return found && (rest == "" && !wild || wild && strings.HasSuffix(rest, tail))
	})
}
