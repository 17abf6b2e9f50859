// Package ilm holds the admin's rules for where the bytes of versions are kept
// over time, and works out with a bucket's lifecycle what is due for each version.
package ilm

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"path"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// Policy is one configuration. It never changes.
type Policy struct {
	Day lifecycle.Day
	// Rules are tried in order. What none matches stays in the default placement.
	Rules []Rule
	// Classes are the placements of storage classes. They come before the rules'.
	Classes map[record.Class]Placement
}

// Default returns the policy of an appliance without rules.
func Default() *Policy { return &Policy{Day: lifecycle.Day(24 * time.Hour)} }

// Places reports whether the policy can put anything outside the default placement, or delete it.
func (p *Policy) Places() bool { return len(p.Rules)+len(p.Classes) > 0 }

// Covers reports whether a new version in a bucket may need to be moved.
func (p *Policy) Covers(b *catalog.Bucket) bool {
	return len(p.Classes) > 0 || slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.Filter.admitsBucket(b) })
}

// placesByKey reports whether a version's rule in a bucket may depend on its key.
func (p *Policy) placesByKey(b *catalog.Bucket) bool {
	return slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.Filter.Prefix+r.Filter.Suffix != "" && r.Filter.admitsBucket(b) })
}

// MayDeleteSooner reports whether any version could go earlier than under another policy.
func (p *Policy) MayDeleteSooner(old *Policy) bool {
	deletes := func(r Rule) bool { return r.Steps[len(r.Steps)-1].Delete }
	return p.Day < old.Day || slices.ContainsFunc(p.Rules, deletes) && !reflect.DeepEqual(p.Rules, old.Rules)
}

// Placements yields every placement, with words for the rule or the storage class that it belongs to.
func (p *Policy) Placements() iter.Seq2[string, Placement] {
	return func(yield func(string, Placement) bool) {
		for _, class := range slices.Sorted(maps.Keys(p.Classes)) {
			if !yield(fmt.Sprintf("the storage class %s", class), p.Classes[class]) {
				return
			}
		}
		for _, r := range p.Rules {
			for _, step := range r.Steps {
				if !step.Delete && !yield(fmt.Sprintf("the rule %q", r.Name), step.Placement) {
					return
				}
			}
		}
	}
}

// Placement is where bytes are kept. The zero value is a stripe with the pool's parity on the standard class.
type Placement struct {
	chunks.Placement
	Cloud string // the name of a cloud pool, in place of the drives
}

// In returns the placement with only these sites, or with all if there are none.
func (p Placement) In(sites ...string) Placement {
	p.Sites = chunks.SitesOf(sites...)
	return p
}

// String returns the placement as reports show it, and as versions record it.
func (p Placement) String() string {
	class := cmp.Or(p.Class, "standard")
	if p.Sites != "" {
		class += " in " + strings.Join(p.Sites.Names(), " and ")
	}
	switch {
	case p.Cloud != "":
		return "cloud pool " + p.Cloud
	case p.Data == 0:
		return class
	case p.Data == 1:
		return fmt.Sprintf("%s, copies: %d", class, p.Parity+1)
	}
	return fmt.Sprintf("%s, %d+%d", class, p.Data, p.Parity)
}

// Reference is the time from which a rule counts its days.
type Reference uint8

// The reference times.
const (
	FromIngest Reference = iota
	FromLastAccess
	FromNoncurrent // such a rule matches only noncurrent versions
	FromCreation   // x-amz-meta-creation-time, or else the ingest
)

// Ingest is how hard a write tries for its rule's first placement.
type Ingest uint8

// The behaviours. The interim placement is the default one.
const (
	Balanced   Ingest = iota // the placement if it can be had, and else the interim one
	Strict                   // the placement, or a failure
	DualCommit               // always the interim one
)

// Rule places the versions that its filter admits.
type Rule struct {
	Name      string
	Filter    Filter
	Reference Reference
	Ingest    Ingest
	Steps     []Step // by rising day; until the first, the default placement holds
}

// Step is a placement, or deletion, from a day on.
type Step struct {
	Day       int64
	Placement Placement
	Delete    bool
}

// Filter admits the versions that meet all its conditions. A zero one is none.
type Filter struct {
	Tenant         record.TenantID
	Bucket         string // a pattern as in path.Match
	Region         string
	Prefix, Suffix string
	MinSize        int64
	MaxSize        *int64

	Ingested, Accessed Period
	Metadata, Tags     record.Pairs
}

// Period is the times strictly between two. A zero one is no bound.
type Period struct{ After, Before record.Time }

func (p Period) holds(t record.Time) bool {
	return (p.After == 0 || t > p.After) && (p.Before == 0 || t < p.Before)
}

func lastAccess(v *record.Version) record.Time { return max(v.LastAccess, v.Written) }

func includes(all, wanted record.Pairs) bool {
	return !slices.ContainsFunc(wanted, func(p record.Pair) bool { return !slices.Contains(all, p) })
}

// admitsBucket reports whether anything in a bucket can meet the filter.
func (f *Filter) admitsBucket(b *catalog.Bucket) bool {
	named, _ := path.Match(cmp.Or(f.Bucket, "*"), b.Name) // the configuration has checked the pattern
	return named && (f.Tenant == "" || f.Tenant == b.Tenant) && (f.Region == "" || f.Region == b.RegionName())
}

func (f *Filter) admitsSize(size int64) bool {
	return size >= f.MinSize && (f.MaxSize == nil || size <= *f.MaxSize)
}

// MatchesAll reports whether the rule matches every version, so that no later rule is ever reached.
func (r *Rule) MatchesAll() bool {
	return r.Reference != FromNoncurrent && reflect.ValueOf(r.Filter).IsZero()
}

func (r *Rule) matchesButForSize(b *catalog.Bucket, s *lifecycle.Subject) bool {
	f, v := &r.Filter, s.Version
	return (r.Reference != FromNoncurrent || s.Replaced != 0) && strings.HasPrefix(s.Key, f.Prefix) && strings.HasSuffix(s.Key, f.Suffix) &&
		f.Ingested.holds(v.Written) && f.Accessed.holds(lastAccess(v)) && includes(v.Metadata, f.Metadata) && includes(v.Tags, f.Tags) &&
		f.admitsBucket(b)
}

func (p *Policy) match(b *catalog.Bucket, s *lifecycle.Subject) *Rule {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.Filter.admitsSize(s.Version.Size) && r.matchesButForSize(b, s) {
			return r
		}
	}
	return nil
}

func (r *Rule) reference(s *lifecycle.Subject) record.Time {
	switch v := s.Version; r.Reference {
	case FromLastAccess:
		return lastAccess(v)
	case FromNoncurrent:
		return s.Replaced
	case FromCreation:
		text, _ := v.Metadata.Get("creation-time")
		if seconds, err := strconv.ParseUint(text, 10, 33); err == nil {
			return record.TimeOf(time.Unix(int64(seconds), 0))
		}
	}
	return s.Version.Written
}

// AtIngest returns where a new version's bytes are to be written, and how hard
// to try. v needs its time, metadata, tags, class and links; a negative size is unknown.
func (p *Policy) AtIngest(b *catalog.Bucket, key string, v *record.Version) (chunks.Placement, Ingest) {
	if placement, mapped := p.Classes[v.Class]; mapped {
		return placement.Placement, Balanced
	}
	if v.Links > 1 && p.placesByKey(b) { // as in Plan
		return chunks.Placement{}, Balanced
	}
	s := &lifecycle.Subject{Key: key, Version: v}
	for i := range p.Rules {
		r := &p.Rules[i]
		switch bySize := r.Filter.MinSize > 0 || r.Filter.MaxSize != nil; {
		case !r.matchesButForSize(b, s):
		case v.Size < 0 && bySize:
			return chunks.Placement{}, DualCommit
		case v.Size < 0 || r.Filter.admitsSize(v.Size):
			first := p.timeline(r, s).at(v.Written)
			if first.To.Cloud != "" || r.Ingest == DualCommit {
				return chunks.Placement{}, DualCommit
			}
			return first.To.Placement, r.Ingest
		}
	}
	return chunks.Placement{}, Balanced
}
