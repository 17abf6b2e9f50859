package config

import (
	"cmp"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
)

const maxRules = 1000

// ILM is the section [ilm].
type ILM struct {
	Day            Duration       `toml:"day"`
	Rules          []Rule         `toml:"rule"`
	StorageClasses []StorageClass `toml:"storage_class"`
	CloudPools     []CloudPool    `toml:"cloud_pool"`
}

// Rule is one [[ilm.rule]].
type Rule struct {
	Name string `toml:"name"`

	Tenant         string            `toml:"tenant"`
	Bucket         string            `toml:"bucket"`
	Region         string            `toml:"region"`
	KeyPrefix      string            `toml:"key_prefix"`
	KeySuffix      string            `toml:"key_suffix"`
	MinSize        Size              `toml:"min_size"`
	MaxSize        *Size             `toml:"max_size"`
	IngestedAfter  time.Time         `toml:"ingested_after"`
	IngestedBefore time.Time         `toml:"ingested_before"`
	AccessedAfter  time.Time         `toml:"accessed_after"`
	AccessedBefore time.Time         `toml:"accessed_before"`
	Metadata       map[string]string `toml:"metadata"`
	Tags           map[string]string `toml:"tags"`

	Reference           string `toml:"reference"`
	Ingest              string `toml:"ingest"`
	AllowLessProtection bool   `toml:"allow_less_protection"`
	Steps               []Step `toml:"placement"`
}

// Step is one [[ilm.rule.placement]].
type Step struct {
	AfterDays int `toml:"after_days"`
	Placement
	Delete bool `toml:"delete"`
}

// StorageClass is one [[ilm.storage_class]].
type StorageClass struct {
	Name string `toml:"name"`
	Placement
	AllowLessProtection bool `toml:"allow_less_protection"`
}

// CloudPool is one [[ilm.cloud_pool]].
type CloudPool struct {
	Name string `toml:"name"`
	Server
	Bucket       string `toml:"bucket"`
	StorageClass string `toml:"storage_class"`
}

// The words of a rule, in the order of their values.
func references() []string { return []string{"ingest", "last-access", "noncurrent", "creation-time"} }
func ingests() []string    { return []string{"balanced", "strict", "dual-commit"} }

func (i *ILM) defaults() { i.Day = Duration(day) }

func (i *ILM) check(at *place) {
	if i.Day < Duration(100*time.Millisecond) || i.Day > Duration(day) {
		at.key("day").failf(`must be from "100ms" to "24h"`)
	}
	if len(i.Rules) > maxRules {
		at.key("rule").failf("there can be at most %d", maxRules)
	}
	unique(at, "rule", i.Rules, "name", func(r Rule) string { return r.Name })
	unique(at, "storage_class", i.StorageClasses, "name", func(c StorageClass) string { return c.Name })
	unique(at, "cloud_pool", i.CloudPools, "name", func(p CloudPool) string { return p.Name })
	for n := 0; n+1 < len(i.Rules); n++ {
		if r := i.Rules[n].rule(at.config); r.MatchesAll() {
			at.key("rule").index(n+1).failf("is never reached, because the rule %q matches everything", r.Name)
		}
	}
}

func (r *Rule) defaults() { r.Reference, r.Ingest = references()[0], ingests()[0] }

func (r *Rule) check(at *place) {
	at.require("name", r.Name != "")
	at.require("placement", len(r.Steps) > 0)
	oneOf(at.key("reference"), r.Reference, references()...)
	oneOf(at.key("ingest"), r.Ingest, ingests()...)
	if r.Tenant != "" && at.config.Tenant(r.Tenant) == nil {
		at.key("tenant").failf("there is no tenant named %q", r.Tenant)
	}
	if _, err := path.Match(r.Bucket, ""); err != nil {
		at.key("bucket").failf("%q is neither a name nor a glob", r.Bucket)
	}
	if r.MaxSize != nil && *r.MaxSize < r.MinSize {
		at.key("max_size").failf("is less than min_size")
	}
	for i, step := range r.Steps {
		switch here := at.key("placement").index(i); {
		case i > 0 && r.Steps[i-1].Delete:
			here.failf("follows a deletion")
		case i > 0 && step.AfterDays <= r.Steps[i-1].AfterDays:
			here.key("after_days").failf("must be more than that of the placement before")
		case step.Delete && (step.namesDrives() || step.CloudPool != ""):
			here.key("delete").failf("can't come with a class, copies, a code, sites or a cloud pool")
		case step.Delete && step.AfterDays == 0:
			here.key("delete").failf("needs after_days of at least 1")
		case step.CloudPool != "" && step.AfterDays == 0 && r.Ingest == "strict":
			here.key("cloud_pool").failf(`can't be written to at ingest, as "strict" demands`)
		default:
			step.checkPlacement(here, r.AllowLessProtection)
		}
	}
}

var storageClassName = regexp.MustCompile(`^[A-Z][A-Z0-9_]{0,31}$`)

func (c *StorageClass) check(at *place) {
	if c.Name == "STANDARD" || c.Name == string(record.ReducedRedundancy) {
		at.key("name").failf("%s follows the rules, and can't be given a placement", c.Name)
	} else if at.require("name", c.Name != "") && !storageClassName.MatchString(c.Name) {
		at.key("name").failf("needs up to 32 capital letters, digits and _, starting with a letter")
	}
	c.checkPlacement(at, c.AllowLessProtection)
}

func (p *CloudPool) check(at *place) {
	if at.require("name", p.Name != "") && !className.MatchString(p.Name) {
		at.key("name").failf("needs up to 32 lower-case letters, digits, - and _, starting with a letter")
	}
	at.require("bucket", p.Bucket != "")
	p.checkServer(at, func() error { return p.target().Check() })
}

func (p *CloudPool) target() cloud.Target {
	return cloud.Target{Server: p.server(), Bucket: p.Bucket, Class: p.StorageClass}
}

// cloudTargets returns the cloud pools by name.
func (c *Config) cloudTargets() map[string]cloud.Target {
	targets := map[string]cloud.Target{}
	for _, p := range c.ILM.CloudPools {
		targets[p.Name] = p.target()
	}
	return targets
}

// Policy returns the rules as the core follows them.
func (c *Config) Policy() *ilm.Policy {
	policy := &ilm.Policy{Day: lifecycle.Day(c.ILM.Day), Classes: map[record.Class]ilm.Placement{}}
	for _, r := range c.ILM.Rules {
		policy.Rules = append(policy.Rules, r.rule(c))
	}
	for _, class := range c.ILM.StorageClasses {
		policy.Classes[record.Class(class.Name)] = class.placement()
	}
	return policy
}

func (r *Rule) rule(c *Config) ilm.Rule {
	rule := ilm.Rule{
		Name: r.Name, Reference: ilm.Reference(slices.Index(references(), r.Reference)), Ingest: ilm.Ingest(slices.Index(ingests(), r.Ingest)),
		Filter: ilm.Filter{
			Bucket: r.Bucket, Region: r.Region, Prefix: r.KeyPrefix, Suffix: r.KeySuffix, MinSize: int64(r.MinSize), MaxSize: (*int64)(r.MaxSize),
			Ingested: ilm.Period{After: bound(r.IngestedAfter), Before: bound(r.IngestedBefore)},
			Accessed: ilm.Period{After: bound(r.AccessedAfter), Before: bound(r.AccessedBefore)},
			Metadata: pairs(r.Metadata, strings.ToLower), Tags: pairs(r.Tags, strings.Clone),
		},
	}
	if tenant := c.Tenant(r.Tenant); tenant != nil {
		rule.Filter.Tenant = record.TenantID(tenant.ID)
	}
	for _, step := range r.Steps {
		rule.Steps = append(rule.Steps, ilm.Step{Day: int64(step.AfterDays), Placement: step.placement(), Delete: step.Delete})
	}
	return rule
}

func bound(t time.Time) record.Time {
	if t.IsZero() {
		return 0
	}
	return cmp.Or(record.TimeOf(t), 1)
}

func pairs(table map[string]string, spell func(name string) string) (all record.Pairs) {
	for _, name := range slices.Sorted(maps.Keys(table)) {
		all = append(all, record.Pair{Name: spell(name), Value: table[name]})
	}
	return all
}
