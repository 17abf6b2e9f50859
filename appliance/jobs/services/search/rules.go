// Package search keeps an Elasticsearch or OpenSearch index in step with a bucket.
package search

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// MaxRules is the most rules that a bucket may have.
const MaxRules = 1000

// Configuration is a bucket's metadata notification document.
type Configuration struct {
	XMLName xml.Name `xml:"MetadataNotificationConfiguration"`
	Rules   []Rule   `xml:"Rule"`
}

// Rule sends the keys that have a prefix to an index.
type Rule struct {
	ID          string `xml:",omitempty"`
	Status      string
	Prefix      string
	Destination endpoint.URN `xml:"Destination>Urn"`
}

// Check refuses a document that can't be followed. known judges the name of an endpoint.
func (c *Configuration) Check(known func(endpoint.URN, ...endpoint.Service) error) error {
	if len(c.Rules) == 0 || len(c.Rules) > MaxRules {
		return fault.Newf(fault.InvalidArgument, "a bucket has 1 to %d metadata notification rules", MaxRules)
	}
	for i, r := range c.Rules {
		if r.Status != "Enabled" && r.Status != "Disabled" {
			return fault.New(fault.InvalidArgument, "a rule's Status is Enabled or Disabled")
		}
		if err := known(r.Destination, endpoint.Search); err != nil {
			return err
		}
		for _, other := range c.Rules[:i] {
			if strings.HasPrefix(r.Prefix, other.Prefix) || strings.HasPrefix(other.Prefix, r.Prefix) {
				return fault.Newf(fault.InvalidArgument, "the prefixes %.100q and %.100q overlap", other.Prefix, r.Prefix)
			}
		}
	}
	return nil
}

// Match returns the rule for a key, or nil.
func (c *Configuration) Match(key string) *Rule {
	for i := range c.Rules {
		if r := &c.Rules[i]; r.Status == "Enabled" && strings.HasPrefix(key, r.Prefix) {
			return r
		}
	}
	return nil
}

type document struct {
	Bucket   string            `json:"bucket"`
	Key      string            `json:"key"`
	Version  string            `json:"versionId,omitempty"`
	Account  record.TenantID   `json:"accountId"`
	Size     int64             `json:"size"`
	MD5      string            `json:"md5"`
	Region   string            `json:"region"`
	Metadata map[string]string `json:"metadata"`
	Tags     map[string]string `json:"tags"`
}

func fields(pairs record.Pairs) map[string]string {
	all := make(map[string]string, len(pairs))
	for _, p := range pairs {
		all[p.Name] = p.Value
	}
	return all
}

// Message returns the lines of a bulk request that follow an event, or nil if it changes no document.
func Message(e *catalog.Event) ([]byte, error) {
	v := e.Version
	// A hash, because an id has at most 512 bytes.
	id := sha256.Sum256([]byte(e.Bucket.Name + "/" + v.ID().String() + "/" + e.Key))
	switch {
	case e.Cause == catalog.CauseRestore, e.Cause == catalog.CauseDelete && v.DeleteMarker, e.Cause == catalog.CauseDeleteMarker && !v.Null:
		return nil, nil
	case e.Cause == catalog.CauseDelete, e.Cause == catalog.CauseDeleteMarker: // a null marker replaces the null version
		return fmt.Appendf(nil, `{"delete":{"_id":"%x"}}`+"\n", id), nil
	}
	d := document{
		Bucket: e.Bucket.Name, Key: e.Key, Account: e.Bucket.Tenant, Size: v.Size, MD5: v.ETag.String(),
		Region: e.Bucket.RegionName(), Metadata: fields(v.Metadata), Tags: fields(v.Tags),
	}
	if e.Bucket.Versioned() {
		d.Version = v.ID().String()
	}
	lines := bytes.NewBuffer(fmt.Appendf(nil, `{"index":{"_id":"%x"}}`+"\n", id))
	err := json.NewEncoder(lines).Encode(d)
	return lines.Bytes(), err
}
