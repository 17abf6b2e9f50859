// Package lifecycle reads a bucket's lifecycle rules, and says when they act on a version or an upload.
package lifecycle

import (
	"cmp"
	"crypto/rand"
	"encoding/xml"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// The limits of a document.
const (
	MaxRules         = 1000
	maxIDBytes       = 255
	maxNewerVersions = 100
)

// The values of Configuration.MinimumSize.
const (
	SmallStay = "all_storage_classes_128K" // no object under 128 KiB transitions, unless its rule filters by size
	AllMove   = "varies_by_storage_class"
)

// Configuration is a bucket's lifecycle document. What is absent stays absent, so that it comes back as it was sent.
type Configuration struct {
	XMLName xml.Name `xml:"LifecycleConfiguration"`
	Rules   []Rule   `xml:"Rule"`
	// MinimumSize is the header x-amz-transition-default-minimum-object-size. It is stored with the rules.
	MinimumSize string `xml:"TransitionDefaultMinimumObjectSize,omitempty"`
	strict
}

// Rule is one rule.
type Rule struct {
	ID     string
	Prefix *string
	Filter *Filter
	Status string

	Transitions []Transition `xml:"Transition"`
	Expiration  *struct {
		When
		DeleteMarker *bool `xml:"ExpiredObjectDeleteMarker"`
	}
	NoncurrentTransitions []NoncurrentTransition `xml:"NoncurrentVersionTransition"`
	NoncurrentExpiration  *NoncurrentWhen        `xml:"NoncurrentVersionExpiration"`
	AbortUploads          *struct {
		Days *int32 `xml:"DaysAfterInitiation"`
		strict
	} `xml:"AbortIncompleteMultipartUpload"`
	strict
}

// Filter chooses objects. All its conditions must hold.
type Filter struct {
	Prefix  *string
	Tags    []Tag  `xml:"Tag"`
	Larger  *int64 `xml:"ObjectSizeGreaterThan"`
	Smaller *int64 `xml:"ObjectSizeLessThan"`
	And     *Filter
	// Text is refused: a prefix that lacks its element would choose every object.
	Text string `xml:",chardata"`
	strict
}

// Tag is a tag that an object must have.
type Tag struct {
	Key, Value string
	strict
}

// strict catches an unknown element. It is refused: ignoring one could delete more than was meant.
type strict struct {
	Unknown *struct{ XMLName xml.Name } `xml:",any"`
}

// When is an age or a date.
type When struct {
	Days *int32
	Date *time.Time
	strict
}

// NoncurrentWhen is a time since a version was replaced, and how many newer ones are spared.
type NoncurrentWhen struct {
	Days  *int32 `xml:"NoncurrentDays"`
	Newer *int32 `xml:"NewerNoncurrentVersions"`
	strict
}

// Transition moves current versions to a storage class.
type Transition struct {
	When
	Class record.Class `xml:"StorageClass"`
}

// NoncurrentTransition moves noncurrent versions to a storage class.
type NoncurrentTransition struct {
	NoncurrentWhen
	Class record.Class `xml:"StorageClass"`
}

// Of returns a bucket's configuration, which has no rules if the bucket has none.
func Of(b *catalog.Bucket) (Configuration, error) {
	return catalog.Parsed(b, record.SettingLifecycle, func(document []byte) (c Configuration, err error) {
		err = xml.Unmarshal(document, &c)
		return c, err
	})
}

func malformed(message string) error { return fault.New(fault.Malformed, message) }

func invalid(message string) error { return fault.New(fault.InvalidArgument, message) }

func (s strict) checkKnown() error {
	if s.Unknown != nil {
		return fault.Newf(fault.Malformed, "a lifecycle has no element %.50q at that place", s.Unknown.XMLName.Local)
	}
	return nil
}

// Prepare refuses a document that can't be followed, and names the rules that
// have no ID. mapped tells the storage classes that a transition may name.
func (c *Configuration) Prepare(mapped func(record.Class) bool) error {
	switch {
	case len(c.Rules) == 0:
		return malformed("a lifecycle needs a rule")
	case len(c.Rules) > MaxRules:
		return fault.Newf(fault.InvalidArgument, "a lifecycle has at most %d rules", MaxRules)
	case c.MinimumSize != SmallStay && c.MinimumSize != AllMove:
		return invalid("the default minimum object size is " + SmallStay + " or " + AllMove)
	}
	ids := map[string]bool{}
	for i := range c.Rules {
		r := &c.Rules[i]
		if r.ID == "" {
			r.ID = rand.Text()
		}
		if len(r.ID) > maxIDBytes || ids[r.ID] {
			return fault.Newf(fault.InvalidArgument, "each rule needs an ID of its own, of at most %d bytes", maxIDBytes)
		}
		ids[r.ID] = true
		if err := cmp.Or(r.checkShape(), r.Filter.check(false), r.checkExpirations(), r.checkTransitions(mapped)); err != nil {
			return err
		}
	}
	return c.checkKnown()
}
