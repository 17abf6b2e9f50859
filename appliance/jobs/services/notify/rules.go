// Package notify tells SNS topics, Kafka topics and webhooks about changes to a bucket.
package notify

import (
	"encoding/xml"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// MaxRules is the most rules that a bucket may have.
const MaxRules = 100

// Configuration is a bucket's notification document.
type Configuration struct {
	XMLName xml.Name `xml:"NotificationConfiguration"`
	Topics  []Topic  `xml:"TopicConfiguration"`
	// Others are Amazon's queues, functions and event bridge.
	Others []struct{ XMLName xml.Name } `xml:",any"`
}

// Topic is one rule.
type Topic struct {
	ID     string       `xml:"Id,omitempty"`
	Topic  endpoint.URN `xml:"Topic"`
	Events []string     `xml:"Event"`
	Filter *struct {
		Rules []struct{ Name, Value string } `xml:"S3Key>FilterRule"`
	}
}

// eventName returns what S3 calls a cause, without "s3:", or "" if it isn't announced.
func eventName(cause catalog.Cause) string {
	switch cause {
	case catalog.CausePut:
		return "ObjectCreated:Put"
	case catalog.CausePost:
		return "ObjectCreated:Post"
	case catalog.CauseCopy:
		return "ObjectCreated:Copy"
	case catalog.CauseCompleteUpload:
		return "ObjectCreated:CompleteMultipartUpload"
	case catalog.CauseDelete:
		return "ObjectRemoved:Delete"
	case catalog.CauseDeleteMarker:
		return "ObjectRemoved:DeleteMarkerCreated"
	case catalog.CauseRestore:
		return "ObjectRestore:Post"
	}
	return ""
}

// covers reports whether an event of a rule, such as "s3:ObjectCreated:*", includes a cause.
func covers(event string, cause catalog.Cause) bool {
	name := eventName(cause)
	family, _, _ := strings.Cut(name, ":")
	return name != "" && (event == "s3:"+name || event == "s3:"+family+":*")
}

// Check refuses a document that can't be followed. known judges the name of an endpoint.
func (c *Configuration) Check(known func(endpoint.URN, ...endpoint.Service) error) error {
	switch {
	case len(c.Others) > 0:
		return fault.Newf(fault.InvalidArgument, "%.50s is not supported: name the endpoint in a TopicConfiguration", c.Others[0].XMLName.Local)
	case len(c.Topics) > MaxRules:
		return fault.Newf(fault.InvalidArgument, "a bucket has at most %d notification rules", MaxRules)
	}
	for i, t := range c.Topics {
		if t.ID != "" && slices.ContainsFunc(c.Topics[:i], func(other Topic) bool { return other.ID == t.ID }) {
			return fault.Newf(fault.InvalidArgument, "two rules have the id %.100q", t.ID)
		}
		if err := known(t.Topic, endpoint.SNS, endpoint.Kafka, endpoint.Webhook); err != nil {
			return err
		}
		if err := t.check(); err != nil {
			return err
		}
	}
	return nil
}

func (t *Topic) check() error {
	if len(t.Events) == 0 || len(t.ID) > 255 {
		return fault.New(fault.InvalidArgument, "a rule needs an event, and its id has at most 255 bytes")
	}
	for _, event := range t.Events {
		supported := false
		for cause := range catalog.CauseRestore + 1 {
			supported = supported || covers(event, cause)
		}
		if !supported {
			return fault.Newf(fault.InvalidArgument, "the event %.100q is not supported", event)
		}
	}
	if t.Filter == nil {
		return nil
	}
	seen := map[string]bool{}
	for _, rule := range t.Filter.Rules {
		name := strings.ToLower(rule.Name)
		if name != "prefix" && name != "suffix" || seen[name] {
			return fault.New(fault.InvalidArgument, "a filter has at most one prefix and one suffix, and nothing else")
		}
		seen[name] = true
	}
	return nil
}

// Wants reports whether the rule asks for an event.
func (t *Topic) Wants(e *catalog.Event) bool {
	if t.Filter != nil {
		for _, rule := range t.Filter.Rules {
			has := strings.HasSuffix
			if strings.EqualFold(rule.Name, "prefix") {
				has = strings.HasPrefix
			}
			if !has(e.Key, rule.Value) {
				return false
			}
		}
	}
	return slices.ContainsFunc(t.Events, func(event string) bool { return covers(event, e.Cause) })
}
