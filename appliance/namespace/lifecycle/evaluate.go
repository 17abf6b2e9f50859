package lifecycle

import (
	"cmp"
	"iter"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/optional"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// Never stands for the time of an action that is never due.
const Never record.Time = math.MaxInt64

const (
	smallObject = 128 << 10
	// UploadDays is how long an unfinished upload is kept at most.
	UploadDays = 15
)

// Day is the length of a day, which is shortened to rehearse rules.
type Day time.Duration

// After returns the time so many days after t, or Never if no Time is so late.
func (d Day) After(t record.Time, days int64) record.Time {
	if days > (math.MaxInt64-max(int64(t), 0))/int64(d) {
		return Never
	}
	return t + record.Time(days*int64(d))
}

// Due returns the first midnight that is at least so many days after t.
func (d Day) Due(t record.Time, days int32) record.Time {
	past := t % record.Time(d)
	if past <= 0 {
		return d.After(t-past, int64(days))
	}
	return d.After(t-past, int64(days)+1)
}

// Subject is a version and its place in its key's history.
type Subject struct {
	Key     string
	Version *record.Version
	// Replaced is when the next version or delete marker was written; zero for a current one.
	Replaced record.Time
	// Newer counts the key's noncurrent versions that are newer.
	Newer int
	// Newest is when the key's current version or delete marker was written.
	Newest record.Time
}

// Action is when something is due, and the rule that says so.
type Action struct {
	At    record.Time
	Rule  string
	Class record.Class // of a transition
}

func (f *Filter) has(condition func(*Filter) bool) bool {
	return f != nil && (condition(f) || f.And.has(condition))
}

func (f *Filter) bySize() bool { return f.Larger != nil || f.Smaller != nil }

func (f *Filter) admits(key string, v *record.Version) bool {
	if f == nil {
		return true
	}
	for _, tag := range f.Tags {
		if !slices.Contains(v.Tags, record.Pair{Name: tag.Key, Value: tag.Value}) {
			return false
		}
	}
	return strings.HasPrefix(key, optional.Value(f.Prefix)) && (f.Larger == nil || v.Size > *f.Larger) &&
		(f.Smaller == nil || v.Size < *f.Smaller) && f.And.admits(key, v)
}

func (r *Rule) removesMarkers() bool {
	return r.Expiration != nil && optional.Value(r.Expiration.DeleteMarker)
}

func (c *Configuration) matching(key string, v *record.Version) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		for i := range c.Rules {
			r := &c.Rules[i]
			if r.Status == "Enabled" && strings.HasPrefix(key, optional.Value(r.Prefix)) && r.Filter.admits(key, v) && !yield(r) {
				return
			}
		}
	}
}

func (w When) due(written record.Time, day Day) record.Time {
	switch {
	case w.Date != nil:
		return record.TimeOf(*w.Date)
	case w.Days != nil:
		return day.Due(written, *w.Days)
	}
	return Never
}

func (w NoncurrentWhen) due(s *Subject, day Day) record.Time {
	if s.Newer < int(optional.Value(w.Newer)) {
		return Never
	}
	return day.Due(s.Replaced, optional.Value(w.Days))
}

// Expiry returns when a version goes. governed says that an enabled rule's filter
// matches the version, so that the lifecycle alone decides, even if no rule ever
// expires it. A current delete marker goes only if it is also the last of its key,
// which the caller checks.
func (c *Configuration) Expiry(s *Subject, day Day) (first Action, governed bool) {
	first.At = Never
	for r := range c.matching(s.Key, s.Version) {
		at := Never
		governed = true
		switch {
		case s.Replaced != 0 && r.NoncurrentExpiration != nil:
			at = r.NoncurrentExpiration.due(s, day)
		case s.Replaced != 0 || r.Expiration == nil:
		case s.Version.DeleteMarker && r.removesMarkers():
			at = s.Version.Written
		default:
			at = r.Expiration.due(s.Version.Written, day)
		}
		if at < first.At {
			first = Action{At: at, Rule: r.ID}
		}
	}
	return first, governed
}

// Transitions returns a version's transitions in the order of their times.
func (c *Configuration) Transitions(s *Subject, day Day) (all []Action) {
	for r := range c.matching(s.Key, s.Version) {
		if s.Version.Size < smallObject && c.MinimumSize == SmallStay && !r.Filter.has((*Filter).bySize) {
			continue
		}
		if s.Replaced == 0 {
			for _, t := range r.Transitions {
				all = append(all, Action{t.due(s.Version.Written, day), r.ID, t.Class})
			}
			continue
		}
		for _, t := range r.NoncurrentTransitions {
			all = append(all, Action{t.due(s, day), r.ID, t.Class})
		}
	}
	slices.SortStableFunc(all, func(a, b Action) int { return cmp.Compare(a.At, b.At) })
	return all
}

// MostSpared returns the largest number of newer versions that any rule asks about. There is no need to
// count Subject.Newer beyond it.
func (c *Configuration) MostSpared() (most int) {
	for _, r := range c.Rules {
		most = max(most, int(optional.Value(optional.Value(r.NoncurrentExpiration).Newer)))
		for _, t := range r.NoncurrentTransitions {
			most = max(most, int(optional.Value(t.Newer)))
		}
	}
	return most
}

// MovesByKey reports whether a current version's transitions may depend on its key.
func (c *Configuration) MovesByKey() bool {
	return slices.ContainsFunc(c.Rules, func(r Rule) bool {
		return r.Status == "Enabled" && len(r.Transitions) > 0 &&
			(optional.Value(r.Prefix) != "" || r.Filter.has(func(f *Filter) bool { return optional.Value(f.Prefix) != "" }))
	})
}

// Abort returns when an unfinished upload is removed. Its Rule is empty if the limit for all uploads comes first.
func (c *Configuration) Abort(key string, begun record.Time, day Day) Action {
	first := Action{At: day.Due(begun, UploadDays)}
	for r := range c.matching(key, new(record.Version)) {
		if r.AbortUploads == nil {
			continue
		}
		if at := day.Due(begun, optional.Value(r.AbortUploads.Days)); at <= first.At {
			first = Action{At: at, Rule: r.ID}
		}
	}
	return first
}
