package signature

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/uri"
)

func (c *Claim) parseHeaderV4(r *http.Request, fields string) error {
	c.Version, c.Place = V4, InHeader
	var credential string
	for field := range strings.SplitSeq(fields, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
		case "Credential":
			credential = value
		case "SignedHeaders":
			c.signedHeaders = value
		case "Signature":
			c.signature = value
		}
	}
	if credential == "" || c.signedHeaders == "" || c.signature == "" {
		return c.malformed("it needs Credential, SignedHeaders and Signature")
	}
	var err error
	if c.Time, err = signingTime(r.Header); err != nil {
		return err
	}
	if c.stamp = first(r.Header, "X-Amz-Date"); len(c.stamp) != len(stampLayout) {
		c.stamp = c.Time.UTC().Format(stampLayout)
	}
	if c.Payload = first(r.Header, "X-Amz-Content-Sha256"); c.Payload == "" && r.ContentLength == 0 {
		c.Payload = emptyDigest
	}
	return c.parseCredential(credential)
}

func (c *Claim) parseQueryV4(r *http.Request, query uri.Query) error {
	c.Version, c.Place = V4, InQuery
	if query.Get("X-Amz-Algorithm") != algorithmV4 {
		return c.malformed("X-Amz-Algorithm must be " + algorithmV4)
	}
	c.signedHeaders, c.signature = query.Get("X-Amz-SignedHeaders"), query.Get("X-Amz-Signature")
	c.SessionToken = query.Get("X-Amz-Security-Token")
	if c.signedHeaders == "" || c.signature == "" {
		return c.malformed("it needs X-Amz-SignedHeaders and X-Amz-Signature")
	}
	if err := c.parseStamp(query.Get("X-Amz-Date")); err != nil {
		return err
	}
	seconds, err := strconv.ParseInt(query.Get("X-Amz-Expires"), 10, 32)
	if err != nil {
		return c.malformed("X-Amz-Expires must be a number of seconds")
	}
	lifetime := time.Duration(seconds) * time.Second
	if lifetime > MaxLifetime {
		return s3err.AccessDenied.New("X-Amz-Expires may be a week (604800 seconds) at most.")
	}
	c.expires = c.Time.Add(lifetime)
	if c.Payload = query.Get("X-Amz-Content-Sha256"); c.Payload == "" && c.Signs("X-Amz-Content-Sha256") {
		c.Payload = first(r.Header, "X-Amz-Content-Sha256")
	}
	if c.Payload == "" {
		c.Payload = UnsignedPayload
	}
	return c.parseCredential(query.Get("X-Amz-Credential"))
}

func (c *Claim) parseStamp(stamp string) (err error) {
	if c.Time, err = time.Parse(stampLayout, stamp); err != nil {
		return c.malformed("X-Amz-Date must look like " + stampLayout)
	}
	c.stamp = stamp
	return nil
}

// parseCredential reads from the right, because an access key may hold slashes.
func (c *Claim) parseCredential(credential string) error {
	var parts [4]string
	rest := credential
	for i := len(parts) - 1; i >= 0; i-- {
		slash := strings.LastIndexByte(rest, '/')
		if slash < 0 {
			return c.malformed("the credential must look like KEY/YYYYMMDD/REGION/SERVICE/aws4_request")
		}
		rest, parts[i] = rest[:slash], rest[slash+1:]
	}
	if parts[3] != "aws4_request" {
		return c.malformed("the credential must end in aws4_request")
	}
	if parts[0] != c.stamp[:len("YYYYMMDD")] {
		return c.malformed("the credential's day isn't that of the request")
	}
	c.AccessKey, c.scope, c.Region, c.Service = rest, credential[len(rest)+1:], parts[1], parts[2]
	return nil
}

func (c *Claim) malformed(reason string) *s3err.Error {
	switch c.Place {
	case InHeader:
		return s3err.AuthorizationHeaderMalformed.New("The authorization header is malformed; " + reason)
	case InQuery:
		return s3err.AuthorizationQueryParametersError.New("The query's signature is malformed; " + reason)
	default:
		return s3err.InvalidArgument.New("The form's signature is malformed; " + reason)
	}
}

// WrongRegion returns the answer from which clients learn the region to sign for.
func (c *Claim) WrongRegion(expected string) error {
	return c.malformed("the region '"+c.Region+"' is wrong; expecting '"+expected+"'").With("Region", expected)
}

// WrongService returns the answer to a signature that was made for another service.
func (c *Claim) WrongService(expected string) error {
	return c.malformed("the service '" + c.Service + "' is wrong; expecting '" + expected + "'")
}

// Signs reports whether a signature of version 4 covers a header.
func (c *Claim) Signs(header string) bool {
	for name := range strings.SplitSeq(c.signedHeaders, ";") {
		if len(name) == len(header) && strings.EqualFold(name, header) {
			return true
		}
	}
	return false
}

// checkCoverage refuses headers that change a request's meaning and that anyone on the way could have added.
func (c *Claim) checkCoverage(h http.Header) error {
	unsigned := ""
	if !c.Signs("host") {
		unsigned = "host"
	}
	for name := range h {
		// The payload's digest is signed as a line of its own.
		if strings.HasPrefix(name, "X-Amz-") && name != "X-Amz-Content-Sha256" && !c.Signs(name) {
			unsigned = strings.ToLower(name)
		}
	}
	if unsigned != "" {
		return s3err.AccessDenied.New("The request has a header that must be signed and isn't.").With("HeadersNotSigned", unsigned)
	}
	return nil
}

func (c *Claim) verifyV4(r *http.Request, target *uri.Target, key *signingKey) error {
	s := key.borrow()
	defer key.giveBack(s)
	s.canonical = uri.AppendPath(append(append(s.canonical[:0], r.Method...), '\n'), target.Path)
	pathEnd := len(s.canonical)
	s.canonical = c.appendCanonicalRest(s.canonical, r, target.Query)
	if c.signsCanonical(s) {
		return nil
	}
	canonical := string(s.canonical)
	refusal := c.mismatch(string(s.text)).With("CanonicalRequest", withoutSecrets(canonical))
	// Some clients sign the path just as they send it. It decodes to the same key.
	s.canonical = append(s.canonical[:0], r.Method+"\n"+target.RawPath+canonical[pathEnd:]...)
	if c.signsCanonical(s) {
		return nil
	}
	return refusal
}

func (c *Claim) signsCanonical(s *signer) bool {
	digest := sha256.Sum256(s.canonical)
	s.begin(algorithmV4, c.stamp, c.scope)
	s.text = hex.AppendEncode(s.text, digest[:])
	return s.matches(c.signature)
}
