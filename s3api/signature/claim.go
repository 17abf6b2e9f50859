// Package signature checks AWS signatures of versions 2 and 4: in a header, in a presigned URL,
// over a POST policy and over the chunks of a body.
//
// Parse reads who the request says it is from; the caller finds that key's secret; Verify proves it.
package signature

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/s3api/httpdate"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/uri"
)

// Limits on a signature's time.
const (
	MaxSkew     = 15 * time.Minute
	MaxLifetime = 7 * 24 * time.Hour // of a presigned URL of version 4
)

// Values of x-amz-content-sha256 other than a digest.
const (
	UnsignedPayload          = "UNSIGNED-PAYLOAD"
	StreamingSigned          = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	StreamingSignedTrailer   = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
	StreamingUnsignedTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
)

const (
	algorithmV4 = "AWS4-HMAC-SHA256"
	emptyDigest = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	stampLayout = "20060102T150405Z"
)

// Version is a signature's algorithm.
type Version uint8

// The algorithms. An anonymous request has none.
const (
	Anonymous Version = iota
	V2
	V4
)

// Place is where a request carries its signature.
type Place uint8

// The places.
const (
	InHeader Place = iota
	InQuery
	InForm
)

// Claim is a signature that has been read, and is unproven until Verify accepts it.
type Claim struct {
	Version      Version
	Place        Place
	AccessKey    string
	SessionToken string
	Region       string    // version 4 only
	Service      string    // version 4 only
	Time         time.Time // of signing; zero where version 2 doesn't tell
	// Payload is what a version 4 signature says of the body. If it is empty after Parse, the request
	// doesn't tell, and the caller must set it to the body's digest in hex.
	Payload string

	expires       time.Time
	stamp         string // Time in the form that is signed
	scope         string // day/region/service/aws4_request
	signedHeaders string
	signature     string
	key           *signingKey // set by Verify
}

// Parse reads the request's signature, if it has one.
func Parse(r *http.Request, query uri.Query) (Claim, error) {
	var c Claim
	var err error
	authorization := first(r.Header, "Authorization")
	queryV4 := query.Has("X-Amz-Algorithm") || query.Has("X-Amz-Credential")
	queryV2 := query.Has("AWSAccessKeyId")
	switch {
	case authorization != "" && (queryV4 || queryV2):
		err = s3err.InvalidArgument.New("A request is signed either in its Authorization header or in its query, not in both.")
	case strings.HasPrefix(authorization, algorithmV4+" "):
		err = c.parseHeaderV4(r, authorization[len(algorithmV4)+1:])
	case strings.HasPrefix(authorization, "AWS "):
		err = c.parseHeaderV2(r, authorization[len("AWS "):])
	case authorization != "":
		err = s3err.InvalidArgument.New("The Authorization header must be of the type AWS4-HMAC-SHA256 or AWS.")
	case queryV4:
		err = c.parseQueryV4(r, query)
	case queryV2:
		err = c.parseQueryV2(query)
	}
	if c.SessionToken == "" && c.Version != Anonymous {
		c.SessionToken = first(r.Header, "X-Amz-Security-Token")
	}
	return c, err
}

// CoversQuery reports whether nobody but the sender can have put the query's x-amz-* values there.
func (c *Claim) CoversQuery() bool { return c.Version != V2 || c.Place == InQuery }

// checkTime refuses a signature that is used too long before or after it was made.
func (c *Claim) checkTime(now time.Time) error {
	if c.Place == InHeader {
		if now.Sub(c.Time).Abs() <= MaxSkew {
			return nil
		}
		return s3err.RequestTimeTooSkewed.New("The request's time is too far from the server's.").
			With("RequestTime", c.Time.UTC().Format(stampLayout)).
			With("ServerTime", now.UTC().Format(time.RFC3339)).
			With("MaxAllowedSkewMilliseconds", strconv.FormatInt(MaxSkew.Milliseconds(), 10))
	}
	if c.Time.Sub(now) > MaxSkew {
		return s3err.AccessDenied.New("Request is not valid yet")
	}
	if !now.Before(c.expires) {
		return s3err.AccessDenied.New("Request has expired").
			With("Expires", c.expires.UTC().Format(time.RFC3339)).
			With("ServerTime", now.UTC().Format(time.RFC3339))
	}
	return nil
}

// first is Header.Get for a name that is canonical already.
func first(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// signingTime reads X-Amz-Date, or Date if there is none.
func signingTime(h http.Header) (time.Time, error) {
	values, found := h["X-Amz-Date"]
	if !found {
		values = h["Date"]
	}
	if len(values) > 0 {
		if t, err := time.Parse(stampLayout, values[0]); err == nil && t.Unix() >= 0 {
			return t, nil
		}
		if t, ok := httpdate.Parse(values[0]); ok && t.Unix() >= 0 {
			return t, nil
		}
	}
	return time.Time{}, s3err.AccessDenied.New("A signed request needs a valid Date or x-amz-date header.")
}
