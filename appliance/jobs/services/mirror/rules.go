// Package mirror is CloudMirror: it copies a bucket's new objects to a bucket on another S3 server.
package mirror

import (
	"cmp"
	"encoding/xml"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/optional"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// MaxRules is the most rules that a bucket may have.
const MaxRules = 1000

// Configuration is a bucket's replication document.
type Configuration struct {
	XMLName xml.Name `xml:"ReplicationConfiguration"`
	Role    string   // kept, and ignored
	Rules   []Rule   `xml:"Rule"`
}

// Rule is in the first form of the document if it has no Filter, and else in the second.
type Rule struct {
	ID       string `xml:",omitempty"`
	Priority *int
	Prefix   *string
	Filter   *struct {
		Prefix *string
		Tag    *Tag
		And    *struct {
			Prefix *string
			Tags   []Tag     `xml:"Tag"`
			Others []element `xml:",any"`
		}
		Others []element `xml:",any"`
	}
	Status      string
	Destination struct {
		Bucket       endpoint.URN
		StorageClass string    `xml:",omitempty"`
		Others       []element `xml:",any"`
	}
	DeleteMarkers *struct{ Status string } `xml:"DeleteMarkerReplication"`
	Others        []element                `xml:",any"`
}

// Tag is a tag that an object must have.
type Tag struct{ Key, Value string }

// element is one that isn't supported, unless it only says that it is off.
type element struct {
	XMLName xml.Name
	Status  string
}

// Check refuses a document that can't be followed. known judges the name of an endpoint.
func (c *Configuration) Check(known func(endpoint.URN, ...endpoint.Service) error) error {
	if len(c.Rules) == 0 || len(c.Rules) > MaxRules {
		return fault.Newf(fault.InvalidArgument, "a bucket has 1 to %d replication rules", MaxRules)
	}
	for i := range c.Rules {
		r := &c.Rules[i]
		if err := cmp.Or(r.check(), known(r.Destination.Bucket, endpoint.S3)); err != nil {
			return err
		}
		for j := range i {
			if err := r.checkAgainst(&c.Rules[j]); err != nil {
				return err
			}
		}
	}
	return nil
}

func validStatus(status string) bool { return status == "Enabled" || status == "Disabled" }

func (r *Rule) check() error {
	filter := optional.Value(r.Filter)
	for _, other := range slices.Concat(r.Others, r.Destination.Others, filter.Others, optional.Value(filter.And).Others) {
		if other.Status != "Disabled" {
			return fault.Newf(fault.NotSupported, "%.50s is not supported in a replication rule", other.XMLName.Local)
		}
	}
	switch {
	case !validStatus(r.Status) || r.DeleteMarkers != nil && !validStatus(r.DeleteMarkers.Status):
		return fault.New(fault.InvalidArgument, "a Status is Enabled or Disabled")
	case len(r.ID) > 255:
		return fault.New(fault.InvalidArgument, "a rule's ID has at most 255 bytes")
	case r.Prefix != nil && r.Filter != nil:
		return fault.New(fault.InvalidArgument, "a rule has a Prefix or a Filter, not both")
	case strings.Trim(r.Destination.StorageClass, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_") != "":
		return fault.Newf(fault.InvalidArgument, "%.50q is not a storage class", r.Destination.StorageClass)
	case r.Filter != nil && r.CopiesMarkers() && len(r.tags()) > 0:
		return fault.New(fault.InvalidRequest, "a rule that filters by tags can't replicate delete markers")
	}
	return nil
}

func (r *Rule) checkAgainst(other *Rule) error {
	overlap := strings.HasPrefix(r.prefix(), other.prefix()) || strings.HasPrefix(other.prefix(), r.prefix())
	switch {
	case r.ID != "" && r.ID == other.ID:
		return fault.Newf(fault.InvalidArgument, "two rules have the ID %q", r.ID)
	case overlap && optional.Value(r.Priority) == optional.Value(other.Priority):
		return fault.Newf(fault.InvalidRequest, "the prefixes %.100q and %.100q overlap, and no Priority decides", other.prefix(), r.prefix())
	}
	return nil
}

func (r *Rule) prefix() string {
	f := optional.Value(r.Filter)
	return cmp.Or(optional.Value(r.Prefix), optional.Value(f.Prefix), optional.Value(optional.Value(f.And).Prefix))
}

func (r *Rule) tags() []Tag {
	f := optional.Value(r.Filter)
	if f.Tag != nil {
		return append([]Tag{*f.Tag}, optional.Value(f.And).Tags...)
	}
	return optional.Value(f.And).Tags
}

// CopiesMarkers reports whether the rule replicates delete markers. The first form does so unasked.
func (r *Rule) CopiesMarkers() bool {
	if r.DeleteMarkers == nil {
		return r.Filter == nil
	}
	return r.DeleteMarkers.Status == "Enabled"
}

// Match returns the rule of the highest priority that covers a version, or nil.
func (c *Configuration) Match(key string, tags record.Pairs) (best *Rule) {
	lacks := func(t Tag) bool { return !slices.Contains(tags, record.Pair{Name: t.Key, Value: t.Value}) }
	for i := range c.Rules {
		r := &c.Rules[i]
		if r.Status == "Enabled" && strings.HasPrefix(key, r.prefix()) && !slices.ContainsFunc(r.tags(), lacks) &&
			(best == nil || optional.Value(r.Priority) > optional.Value(best.Priority)) {
			best = r
		}
	}
	return best
}
