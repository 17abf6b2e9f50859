package s3api

import (
	"cmp"
	"encoding/xml"
	"net/http"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/s3err"
	"github.com/basaltstore/basalt/s3api/s3xml"
)

const (
	maxDeletions = 1000
	// maxEchoBytes is how much the answer and the audit log repeat of a key or a version id that is far too long.
	maxEchoBytes = 8 << 10
)

// parseDeleteCondition refuses a value that it can't read: to ignore it would delete what the client meant to keep.
func parseDeleteCondition(etag, modified, size string) (c objects.Condition, err error) {
	c.Match = etag
	if c.Modified, err = parseConditionDate("x-amz-if-match-last-modified-time", modified); err != nil {
		return c, err
	}
	c.Size, err = parseSize("x-amz-if-match-size", size)
	return c, err
}

func (r *request) deleteObject() error {
	c, err := parseDeleteCondition(r.header("If-Match"), r.header("X-Amz-If-Match-Last-Modified-Time"), r.header("X-Amz-If-Match-Size"))
	if err != nil {
		return err
	}
	standard, err := r.writeCondition()
	if err != nil {
		return err
	}
	c.NoneMatch, c.ModifiedSince, c.UnmodifiedSince = standard.NoneMatch, standard.ModifiedSince, standard.UnmodifiedSince
	o, err := r.objects.Delete(r.call, c, r.bypassesGovernance())
	if err != nil {
		return err
	}
	r.setVersion(o)
	return r.reply(http.StatusNoContent)
}

type deletion struct {
	Key      string `xml:"Key"`
	Version  string `xml:"VersionId"`
	ETag     string `xml:"ETag"`
	Modified string `xml:"LastModifiedTime"`
	Size     string `xml:"Size"`

	Unknown *struct{ XMLName xml.Name } `xml:",any"`

	refused error // why it wasn't attempted
}

type deletionList struct {
	Quiet   bool       `xml:"Quiet"`
	Objects []deletion `xml:"Object"`

	Unknown *struct{ XMLName xml.Name } `xml:",any"`
}

// check refuses an unknown element: without its misspelt version or condition, a key would simply be deleted.
func (l *deletionList) check() error {
	unknown := l.Unknown
	for i := range l.Objects {
		unknown = cmp.Or(unknown, l.Objects[i].Unknown)
	}
	if unknown != nil {
		return s3err.MalformedXML.Newf("The element %.100s is unknown or out of place, so nothing was deleted.", unknown.XMLName.Local)
	}
	if len(l.Objects) == 0 || len(l.Objects) > maxDeletions {
		return s3err.MalformedXML.Newf("One request deletes 1 to %d keys.", maxDeletions)
	}
	return nil
}

func (d *deletion) removal() (removal objects.Removal, err error) {
	if removal.Key = d.Key; d.Key == "" {
		return removal, s3err.InvalidArgument.New("A key can't be empty.")
	}
	if d.Version != "" {
		var valid bool
		if removal.Version, valid = record.ParseVersionID(d.Version); !valid {
			return removal, s3err.NoSuchVersion.New("The version id is invalid.")
		}
	}
	removal.If, err = parseDeleteCondition(d.ETag, d.Modified, d.Size)
	return removal, err
}

func (r *request) deleteObjects() error {
	body, err := r.document(maxListBytes)
	if err != nil {
		return err
	}
	var list deletionList
	if err := s3xml.Decode(body, &list); err != nil {
		return err
	}
	if err := list.check(); err != nil {
		return err
	}
	removals := make([]objects.Removal, 0, len(list.Objects))
	for i := range list.Objects {
		removal, err := list.Objects[i].removal()
		if list.Objects[i].refused = err; err == nil {
			removals = append(removals, removal)
		}
	}
	r.actor.DeleteMatches = matchesOf(removals)
	if _, err := r.objects.DeleteMany(r.call, removals, r.bypassesGovernance()); err != nil {
		return err
	}
	r.xml.Begin("DeleteResult", s3xml.Amazon)
	for i := range list.Objects {
		d := &list.Objects[i]
		outcome := objects.Removal{Err: d.refused}
		if d.refused == nil {
			outcome, removals = removals[0], removals[1:]
		}
		r.reportDeletion(d, &outcome, list.Quiet)
		r.spillXML()
	}
	r.logged = true
	return r.replyXML("DeleteResult")
}

// matchesOf returns the ETag on which each key's removal depends. A key that is listed with two has none.
func matchesOf(removals []objects.Removal) map[string]string {
	matches := make(map[string]string, len(removals))
	for i := range removals {
		key, etag := removals[i].Key, removals[i].If.Match
		if earlier, listed := matches[key]; listed && earlier != etag {
			etag = ""
		}
		matches[key] = etag
	}
	return matches
}

// reportDeletion gives one key its part of the answer and its line in the audit log.
func (r *request) reportDeletion(d *deletion, outcome *objects.Removal, quiet bool) {
	w, event := &r.xml, r.event
	d.Key, d.Version = d.Key[:min(len(d.Key), maxEchoBytes)], d.Version[:min(len(d.Version), maxEchoBytes)]
	switch {
	case outcome.Err != nil:
		refusal := r.refusal(outcome.Err)
		noteRefusal(&event, refusal)
		w.Open("Error")
		w.Text("Key", d.Key)
		w.Optional("VersionId", d.Version)
		w.Text("Code", string(refusal.Code))
		w.Text("Message", refusal.Message)
		w.Close("Error")
	case !quiet:
		w.Open("Deleted")
		w.Text("Key", d.Key)
		w.Optional("VersionId", d.Version)
		if v := outcome.Result; v != nil && v.DeleteMarker {
			w.Bool("DeleteMarker", true)
			w.Text("DeleteMarkerVersionId", v.ID().String())
		}
		w.Close("Deleted")
	}
	if outcome.Err == nil && outcome.Result != nil {
		event.Version = &outcome.Result.Summary
	}
	r.log(&event, d.Key)
}
