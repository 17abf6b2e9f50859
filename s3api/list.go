package s3api

import (
	"encoding/base64"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

// listing is what the four listings of a bucket's keys have in common.
type listing struct {
	objects.Listing
	encoded bool // encoding-type=url
}

// parseListing takes the names of the parameters that hold the page's size and the key that it follows.
func (r *request) parseListing(limit, marker string) (l listing, err error) {
	l.Prefix, l.Delimiter, l.After = r.query("prefix"), r.query("delimiter"), r.query(marker)
	encoding := r.query("encoding-type")
	if l.encoded = encoding != ""; l.encoded && !strings.EqualFold(encoding, "url") {
		return l, invalidArgument("encoding-type", encoding, "The only encoding type is url.")
	}
	l.Max, err = r.count(limit, objects.MaxPage)
	return l, err
}

// writeFrame writes the elements that every listing has, and its common prefixes.
func (r *request) writeFrame(l *listing, limit string, truncated bool, prefixes []string) {
	w := &r.xml
	w.Key("Prefix", l.Prefix, l.encoded)
	if l.Delimiter != "" {
		w.Key("Delimiter", l.Delimiter, l.encoded)
	}
	w.Int(limit, int64(l.Max))
	if l.encoded {
		w.Text("EncodingType", "url")
	}
	w.Bool("IsTruncated", truncated)
	for _, prefix := range prefixes {
		w.Raw("<CommonPrefixes>")
		w.Key("Prefix", prefix, l.encoded)
		w.Raw("</CommonPrefixes>")
		r.spillXML()
	}
}

func (r *request) beginListing(root string) {
	r.borrowPage()
	r.xml.Begin(root, s3xml.Amazon)
	r.xml.Text("Name", r.call.Bucket)
}

// ownerMarkup returns the element Owner, which is the same for all of a bucket's objects.
func (r *request) ownerMarkup(tenant record.TenantID) string {
	start := len(r.xml.Bytes)
	r.writeAccount("Owner", tenant)
	markup := string(r.xml.Bytes[start:])
	r.xml.Bytes = r.xml.Bytes[:start]
	return markup
}

// writeItem writes what an object and a version show alike. It runs a thousand times a page, so it appends whole runs of markup.
func (r *request) writeItem(item *objects.Item, encoded bool, owner string) {
	w := &r.xml
	w.Bytes = append(s3xml.AppendKey(append(w.Bytes, "<Key>"...), item.Key, encoded), "</Key>"...)
	w.Time("LastModified", item.Written.Time())
	if !item.DeleteMarker {
		b := appendETag(append(w.Bytes, "<ETag>"...), item.ETag)
		b = strconv.AppendInt(append(b, "</ETag><Size>"...), item.Size, 10)
		w.Bytes = append(append(append(b, "</Size><StorageClass>"...), item.Class.String()...), "</StorageClass>"...)
		r.writeChecksumKind(&item.Checksum)
	}
	w.Raw(owner)
}

func (r *request) replyContents(l *listing, page *objects.Page[objects.Item], withOwner bool) error {
	r.set(headerBucketRegion, page.Bucket.RegionName())
	r.writeFrame(l, "MaxKeys", page.Truncated, page.Prefixes)
	owner := ""
	if withOwner {
		owner = r.ownerMarkup(page.Bucket.Tenant)
	}
	for i := range page.Items {
		r.xml.Raw("<Contents>")
		r.writeItem(&page.Items[i], l.encoded, owner)
		r.xml.Raw("</Contents>")
		r.spillXML()
	}
	return r.replyXML("ListBucketResult")
}

func (r *request) listObjects() error {
	l, err := r.parseListing("max-keys", "marker")
	if err != nil {
		return err
	}
	page, err := r.objects.List(r.call, l.Listing)
	if err != nil {
		return err
	}
	r.beginListing("ListBucketResult")
	r.xml.Key("Marker", l.After, l.encoded)
	if page.Truncated && l.Delimiter != "" {
		r.xml.Key("NextMarker", page.Last, l.encoded)
	}
	return r.replyContents(&l, page, true)
}

func (r *request) listObjectsV2() error {
	l, err := r.parseListing("max-keys", "start-after")
	if err != nil {
		return err
	}
	startAfter := l.After
	token, hasToken := r.target.Query.Lookup("continuation-token")
	if token != "" {
		if l.After, err = parseToken(token); err != nil {
			return err
		}
	}
	page, err := r.objects.List(r.call, l.Listing)
	if err != nil {
		return err
	}
	r.beginListing("ListBucketResult")
	r.xml.Int("KeyCount", int64(len(page.Items)+len(page.Prefixes)))
	if startAfter != "" {
		r.xml.Key("StartAfter", startAfter, l.encoded)
	}
	if hasToken {
		r.xml.Text("ContinuationToken", token)
	}
	if page.Truncated {
		r.xml.Text("NextContinuationToken", formatToken(page.Last))
	}
	return r.replyContents(&l, page, strings.EqualFold(r.query("fetch-owner"), "true"))
}

// tokenForm starts every continuation token, so that a key that is sent in its place isn't taken for one.
const tokenForm = "1."

func formatToken(last string) string {
	return tokenForm + base64.RawURLEncoding.EncodeToString([]byte(last))
}

func parseToken(token string) (string, error) {
	encoded, ours := strings.CutPrefix(token, tokenForm)
	last, err := base64.RawURLEncoding.DecodeString(encoded)
	if !ours || err != nil {
		return "", invalidArgument("continuation-token", token, "The continuation token isn't one that a listing gave.")
	}
	return string(last), nil
}

func (r *request) listObjectVersions() error {
	l, err := r.parseListing("max-keys", "key-marker")
	if err != nil {
		return err
	}
	marker := r.query("version-id-marker")
	if marker != "" {
		if l.After == "" {
			return invalidArgument("version-id-marker", marker, "A version-id-marker needs a key-marker.")
		}
		if l.AfterVersion, err = parseVersionID(marker); err != nil {
			return err
		}
	}
	page, err := r.objects.ListVersions(r.call, l.Listing)
	if err != nil {
		return err
	}
	w := &r.xml
	r.beginListing("ListVersionsResult")
	w.Key("KeyMarker", l.After, l.encoded)
	w.Text("VersionIdMarker", marker)
	if page.Truncated {
		w.Key("NextKeyMarker", page.Last, l.encoded)
		if !page.EndsInPrefix {
			w.Text("NextVersionIdMarker", page.Items[len(page.Items)-1].ID().String())
		}
	}
	r.writeFrame(&l, "MaxKeys", page.Truncated, page.Prefixes)
	owner := r.ownerMarkup(page.Bucket.Tenant)
	for i := range page.Items {
		item, element := &page.Items[i], "Version"
		if item.DeleteMarker {
			element = "DeleteMarker"
		}
		w.Open(element)
		r.writeItem(item, l.encoded, owner)
		w.Text("VersionId", item.ID().String())
		w.Bool("IsLatest", item.Latest)
		w.Close(element)
		r.spillXML()
	}
	return r.replyXML("ListVersionsResult")
}
