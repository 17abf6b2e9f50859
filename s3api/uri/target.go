// Package uri takes a request's host, path and query apart without cleaning them, and escapes text as S3 does.
package uri

import (
	"net/url"
	"strings"

	"github.com/basaltstore/basalt/s3api/s3err"
)

// MaxParameters is the most that a query may hold.
const MaxParameters = 256

// Target is what a request addresses.
type Target struct {
	Bucket  string // empty for the service itself
	Key     string // empty for the bucket itself
	Path    string // decoded once
	RawPath string // as received
	Virtual bool   // the host names the bucket
	Query   Query
}

// Parse fills t from the request line's target and the Host header, reusing the room of t.Query.
// A host under one of the domains, which must be in lower case, names a bucket.
func (t *Target) Parse(requestURI, host string, domains []string) error {
	*t = Target{Query: t.Query[:0]}
	rawPath, rawQuery, _ := strings.Cut(requestURI, "?")
	if !strings.HasPrefix(rawPath, "/") {
		// A proxy's absolute form.
		_, rest, found := strings.Cut(rawPath, "://")
		if !found {
			return unparsable()
		}
		_, rest, _ = strings.Cut(rest, "/")
		rawPath = "/" + rest
	}
	path, err := url.PathUnescape(rawPath)
	if err != nil {
		return unparsable()
	}
	t.Path, t.RawPath = path, rawPath
	if t.Bucket = bucketOfHost(host, domains); t.Bucket != "" {
		t.Virtual, t.Key = true, path[1:]
	} else if t.Bucket, t.Key, _ = strings.Cut(path[1:], "/"); t.Bucket == "" && t.Key != "" {
		return unparsable()
	}
	t.Query, err = AppendQuery(t.Query, rawQuery)
	return err
}

func unparsable() error { return s3err.InvalidURI.New("Couldn't parse the specified URI.") }

// bucketOfHost strips the longest domain that the host ends in.
func bucketOfHost(host string, domains []string) string {
	if len(domains) == 0 {
		return ""
	}
	if colon := strings.LastIndexByte(host, ':'); colon >= 0 {
		host = host[:colon]
	}
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	bucket := ""
	for _, domain := range domains {
		rest, found := strings.CutSuffix(host, domain)
		if found && rest == "" {
			return ""
		}
		if rest, dotted := strings.CutSuffix(rest, "."); found && dotted && (bucket == "" || len(rest) < len(bucket)) {
			bucket = rest
		}
	}
	return bucket
}

// Source is the object that a copy or a rename reads.
type Source struct {
	Path       string // decoded, without the leading slash
	Version    string
	HasVersion bool
}

// ParseSource reads the value of x-amz-copy-source or x-amz-rename-source.
func ParseSource(value string) (Source, error) {
	raw, version, hasVersion := strings.Cut(value, "?versionId=")
	path, err := url.PathUnescape(raw)
	if err == nil {
		version, err = url.PathUnescape(version)
	}
	if err != nil {
		return Source{}, s3err.InvalidArgument.New("The source isn't properly URL-encoded.")
	}
	return Source{strings.TrimPrefix(path, "/"), version, hasVersion}, nil
}
