package signature

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/uri"
)

func (c *Claim) parseHeaderV2(r *http.Request, credentials string) (err error) {
	c.Version, c.Place = V2, InHeader
	colon := strings.LastIndexByte(credentials, ':')
	if colon <= 0 {
		return s3err.InvalidArgument.New("The Authorization header must look like AWS KEY:SIGNATURE.")
	}
	c.AccessKey, c.signature = credentials[:colon], credentials[colon+1:]
	c.Time, err = signingTime(r.Header)
	return err
}

func (c *Claim) parseQueryV2(query uri.Query) error {
	c.Version, c.Place = V2, InQuery
	c.AccessKey, c.signature, c.stamp = query.Get("AWSAccessKeyId"), query.Get("Signature"), query.Get("Expires")
	c.SessionToken = query.Get("x-amz-security-token")
	seconds, err := strconv.ParseInt(c.stamp, 10, 48)
	if err != nil || c.signature == "" {
		return s3err.AccessDenied.New("A presigned URL of version 2 needs AWSAccessKeyId, Signature, and Expires in Unix seconds.")
	}
	c.expires = time.Unix(seconds, 0)
	return nil
}

func (c *Claim) verifyV2(r *http.Request, target *uri.Target, secret string) error {
	path := target.RawPath
	if target.Virtual {
		path = "/" + target.Bucket + path
	}
	paths := []string{path}
	if target.Key == "" && !strings.HasSuffix(path, "/") {
		paths = append(paths, path+"/") // botocore signs a bucket with a slash that it doesn't send
	}
	queries := []string{subresourcesV2(target.Query, uri.IsSubresource)}
	if c.Place == InHeader {
		// Most clients sign only the sub-resources that existed when version 2 was current. A presigned URL
		// gets no such leniency: its holder could turn it into another operation.
		queries = append(queries, subresourcesV2(target.Query, isOriginalSubresource))
	}
	head := c.headV2(r, target.Query)
	for _, path := range paths {
		for _, query := range queries {
			if c.matchesV2(secret, head+path+query) {
				return nil
			}
		}
	}
	return c.mismatch(head + path + queries[0])
}

func (c *Claim) matchesV2(secret, text string) bool {
	mac := hmac.New(sha1.New, []byte(secret))
	mac.Write([]byte(text))
	return hmac.Equal(base64.StdEncoding.AppendEncode(nil, mac.Sum(nil)), []byte(c.signature))
}

// headV2 returns the string to sign, up to the resource.
func (c *Claim) headV2(r *http.Request, query uri.Query) string {
	amz := map[string]string{}
	date := first(r.Header, "Date")
	if c.Place == InQuery {
		date = c.stamp
		for _, p := range slices.Backward(query) { // the first of a repeated name is the one that counts
			if name := strings.ToLower(p.Name); strings.HasPrefix(name, "x-amz-") {
				amz[name] = p.Value
			}
		}
	} else if _, found := r.Header["X-Amz-Date"]; found {
		date = ""
	}
	for name, values := range r.Header {
		if strings.HasPrefix(name, "X-Amz-") {
			amz[strings.ToLower(name)] = strings.Join(values, ",")
		}
	}
	lines := []string{r.Method, first(r.Header, "Content-Md5"), first(r.Header, "Content-Type"), date}
	for _, name := range slices.Sorted(maps.Keys(amz)) {
		lines = append(lines, name+":"+amz[name])
	}
	return strings.Join(lines, "\n") + "\n"
}

func subresourcesV2(query uri.Query, signed func(name string) bool) string {
	sorted := slices.Clone(query)
	slices.SortStableFunc(sorted, func(x, y uri.Parameter) int { return strings.Compare(x.Name, y.Name) })
	var text strings.Builder
	separator := "?"
	for _, p := range sorted {
		if !signed(p.Name) && !isSignedArgument(p.Name) {
			continue
		}
		text.WriteString(separator + p.Name)
		if separator = "&"; p.Value != "" {
			text.WriteString("=" + p.Value)
		}
	}
	return text.String()
}

func isSignedArgument(name string) bool {
	return name == "versionId" || name == "partNumber" || name == "select-type" || strings.HasPrefix(name, "response-")
}

func isOriginalSubresource(name string) bool {
	switch name {
	case "accelerate", "acl", "analytics", "cors", "delete", "inventory", "lifecycle", "location", "logging",
		"metrics", "notification", "object-lock", "policy", "replication", "requestPayment", "restore", "select",
		"tagging", "torrent", "uploadId", "uploads", "versioning", "versions", "website":
		return true
	}
	return false
}
