package s3api

import (
	"encoding/xml"
	"net/http"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
	"github.com/basaltstore/basalt/s3api/uri"
)

type tagSet struct {
	Tags []struct {
		Key   string `xml:"Key"`
		Value string `xml:"Value"`
	} `xml:"Tag"`
}

type tagging struct {
	XMLName xml.Name `xml:"Tagging"`
	Set     *tagSet  `xml:"TagSet"`
}

func (s *tagSet) pairs() record.Pairs {
	var tags record.Pairs
	for _, tag := range s.Tags {
		tags = append(tags, record.Pair{Name: tag.Key, Value: tag.Value})
	}
	return sortedByName(tags)
}

func (t *tagging) pairs() (record.Pairs, error) {
	if t.Set == nil {
		return nil, s3err.MalformedXML.New("Tagging needs a TagSet.")
	}
	return t.Set.pairs(), nil
}

func sortedByName(pairs record.Pairs) record.Pairs {
	slices.SortStableFunc(pairs, func(a, b record.Pair) int { return strings.Compare(a.Name, b.Name) })
	return pairs
}

// requestedTags reads x-amz-tagging.
func (r *request) requestedTags() (record.Pairs, error) {
	text := r.header("X-Amz-Tagging")
	query, err := uri.AppendQuery(nil, text)
	if err != nil {
		return nil, invalidArgument("x-amz-tagging", text, "x-amz-tagging must be URL-encoded pairs, such as a=1&b=2.")
	}
	var tags record.Pairs
	for _, p := range query {
		tags = append(tags, record.Pair(p))
	}
	return sortedByName(tags), nil
}

func (r *request) tagsInBody() (tags record.Pairs, err error) {
	var t tagging
	if err := decodeDocument(r, &t); err != nil {
		return nil, err
	}
	r.actor.Tags, err = t.pairs()
	return r.actor.Tags, err
}

func (r *request) replyTags(tags record.Pairs) error {
	w := &r.xml
	w.Begin("Tagging", s3xml.Amazon)
	w.Open("TagSet")
	for _, tag := range tags {
		w.Open("Tag")
		w.Text("Key", tag.Name)
		w.Text("Value", tag.Value)
		w.Close("Tag")
	}
	w.Close("TagSet")
	return r.replyXML("Tagging")
}

func (r *request) getObjectTagging() error {
	o, err := r.objects.Stat(r.call)
	if r.setVersion(o); err != nil {
		return notOnMarker(o, err)
	}
	return r.replyTags(o.Version.Tags)
}

func (r *request) putObjectTagging() error {
	tags, err := r.tagsInBody()
	if err != nil {
		return err
	}
	return r.storeObjectTags(http.StatusOK, tags)
}

func (r *request) deleteObjectTagging() error { return r.storeObjectTags(http.StatusNoContent, nil) }

func (r *request) storeObjectTags(status int, tags record.Pairs) error {
	return r.amend(status, func(_ *catalog.Bucket, v *record.Version) error {
		v.Tags = tags
		return nil
	})
}

// amend changes the version that the request names, and answers.
func (r *request) amend(status int, change func(*catalog.Bucket, *record.Version) error) error {
	o, err := r.objects.Amend(r.call, r.bypassesGovernance(), change)
	if r.setVersion(o); err != nil {
		return notOnMarker(o, err)
	}
	return r.reply(status)
}

// notOnMarker tells a request about a version's tags, ACL or lock that the current version is a delete marker.
func notOnMarker(o objects.Object, err error) error {
	if o.Version != nil && o.Version.DeleteMarker {
		return s3err.MethodNotAllowed.New("The version is a delete marker.").With("ResourceType", "DeleteMarker")
	}
	return err
}

func (r *request) getBucketTagging() error {
	b, err := r.objects.Bucket(r.call)
	if err != nil {
		return err
	}
	if len(b.Tags) == 0 {
		return s3err.NoSuchTagSet.New("The bucket has no tags.")
	}
	return r.replyTags(b.Tags)
}

func (r *request) putBucketTagging() error {
	tags, err := r.tagsInBody()
	if err != nil {
		return err
	}
	return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Tags = tags })
}

func (r *request) deleteBucketTagging() error {
	return r.configure(http.StatusNoContent, func(b *catalog.Bucket) { b.Tags = nil })
}
