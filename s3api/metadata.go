package s3api

import (
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	metadataPrefix     = "x-amz-meta-"
	headerRedirect     = "X-Amz-Website-Redirect-Location"
	defaultContentType = "binary/octet-stream"

	// maxStandardHeaderBytes bounds the standard headers that are stored with an object, together.
	maxStandardHeaderBytes = 8 << 10
)

// requestedHeaders reads the standard headers that are stored with an object.
func (r *request) requestedHeaders() (record.Headers, error) {
	size, fit := 0, true
	joined := func(name string) string {
		value := strings.Join(r.headers[name], ",")
		size, fit = size+len(value), fit && !hasControl(value) // a form or a query can carry any byte
		return value
	}
	h := record.Headers{
		ContentType: joined("Content-Type"), ContentEncoding: withoutChunking(joined("Content-Encoding")),
		ContentLanguage: joined("Content-Language"), ContentDisposition: joined("Content-Disposition"),
		CacheControl: joined("Cache-Control"), Expires: joined("Expires"), WebsiteRedirect: joined(headerRedirect),
	}
	if h.CacheControl == "no-cache" && r.header("Pragma") == "no-cache" && !r.auth.Claim.Signs("Cache-Control") {
		h.CacheControl = "" // net/http's own addition
	}
	if !fit {
		return h, errControl()
	}
	if size > maxStandardHeaderBytes {
		return h, s3err.MetadataTooLarge.Newf("An object's standard headers hold %d bytes at most.", maxStandardHeaderBytes)
	}
	return h, nil
}

// withoutChunking drops aws-chunked, which describes the request and not the object.
func withoutChunking(encodings string) string {
	if !strings.Contains(encodings, "aws-chunked") {
		return encodings
	}
	kept := slices.DeleteFunc(strings.Split(encodings, ","), func(e string) bool { return strings.TrimSpace(e) == "aws-chunked" })
	return strings.TrimSpace(strings.Join(kept, ","))
}

// requestedMetadata reads the x-amz-meta-* headers, in the order of their names.
func (r *request) requestedMetadata() (record.Pairs, error) {
	var metadata record.Pairs
	for name, values := range r.headers {
		if len(name) < len(metadataPrefix) || !strings.EqualFold(name[:len(metadataPrefix)], metadataPrefix) {
			continue
		}
		pair := record.Pair{Name: strings.ToLower(name[len(metadataPrefix):]), Value: decodeWords(strings.Join(values, ","))}
		if !isToken(pair.Name) {
			return nil, invalidArgument(metadataPrefix, pair.Name, "The name of a metadata item must be fit to be a header's.")
		}
		metadata = append(metadata, pair)
	}
	return sortedByName(metadata), nil
}

// decodeWords undoes RFC 2047 where reading will apply it again, so that a value which a client reads
// and writes back doesn't change, and one in ASCII comes back as it was sent.
func decodeWords(value string) string {
	if !strings.HasPrefix(value, "=?") {
		return value
	}
	if decoded, err := new(mime.WordDecoder).DecodeHeader(value); err == nil && encodeWords(decoded) != decoded {
		return decoded
	}
	return value
}

// encodeWords applies RFC 2047 to a value that has anything but printable ASCII.
func encodeWords(value string) string { return mime.BEncoding.Encode("UTF-8", value) }

func isToken(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(c rune) bool {
		return c <= ' ' || c > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c)
	})
}

// setMetadata answers with a version's metadata. The mount can store names that no header can have.
func (r *request) setMetadata(metadata record.Pairs) {
	missing := int64(0)
	for _, pair := range metadata {
		if isToken(pair.Name) {
			r.set(metadataPrefix+pair.Name, encodeWords(pair.Value))
		} else {
			missing++
		}
	}
	if missing > 0 {
		r.setInt("X-Amz-Missing-Meta", missing)
	}
}

// setStandardHeaders answers with the stored headers, or with those that the query asks for in their place.
func (r *request) setStandardHeaders(h *record.Headers) {
	if h.ContentType == "" {
		r.set("Content-Type", defaultContentType)
	}
	r.setOptional("Content-Type", h.ContentType)
	r.setOptional("Content-Encoding", h.ContentEncoding)
	r.setOptional("Content-Language", h.ContentLanguage)
	r.setOptional("Content-Disposition", h.ContentDisposition)
	r.setOptional(headerRedirect, h.WebsiteRedirect)
	r.setCacheHeaders(h)
	for _, p := range r.target.Query {
		if name := overridden(p.Name); name != "" {
			r.setOptional(name, p.Value)
		}
	}
}

func (r *request) setCacheHeaders(h *record.Headers) {
	r.setOptional("Cache-Control", h.CacheControl)
	r.setOptional("Expires", h.Expires)
}

// overridden returns the header that a query parameter replaces, or "".
func overridden(parameter string) string {
	switch parameter {
	case "response-content-type", "response-content-encoding", "response-content-language",
		"response-content-disposition", "response-cache-control", "response-expires":
		return http.CanonicalHeaderKey(strings.TrimPrefix(parameter, "response-"))
	}
	return ""
}

// checkOverrides keeps a stranger's link from turning a public object into a page of another type.
func (r *request) checkOverrides() error {
	for _, p := range r.target.Query {
		switch {
		case overridden(p.Name) == "":
		case r.actor.Principal == nil:
			return s3err.InvalidRequest.New("An anonymous request can't choose the headers of its answer.")
		case hasControl(p.Value):
			return errControl()
		}
	}
	return nil
}

func errControl() error {
	return s3err.InvalidArgument.New("A header's value can't hold a control character.")
}

func hasControl(value string) bool {
	return strings.ContainsFunc(value, func(c rune) bool { return c < ' ' && c != '\t' || c == 0x7f })
}
