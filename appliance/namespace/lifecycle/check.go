package lifecycle

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/optional"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

func (r *Rule) checkShape() error {
	switch {
	case r.Status != "Enabled" && r.Status != "Disabled":
		return malformed("a rule's Status is Enabled or Disabled")
	case r.Prefix != nil && r.Filter != nil:
		return malformed("a rule has a Prefix or a Filter, not both")
	case r.Unknown != nil:
		return r.checkKnown()
	case r.Expiration == nil && r.NoncurrentExpiration == nil && r.AbortUploads == nil && len(r.Transitions)+len(r.NoncurrentTransitions) == 0:
		return fault.New(fault.InvalidRequest, "a rule needs an action")
	case r.Filter.has(func(f *Filter) bool { return len(f.Tags) > 0 }) && r.removesMarkers():
		return fault.New(fault.InvalidRequest, "delete markers have no tags to be filtered by")
	case r.AbortUploads == nil:
		return nil
	case r.Filter.has(func(f *Filter) bool { return len(f.Tags) > 0 || f.bySize() }):
		return fault.New(fault.InvalidRequest, "unfinished uploads can't be filtered by tags or size")
	case optional.Value(r.AbortUploads.Days) < 1:
		return invalid("DaysAfterInitiation must be at least 1")
	}
	return r.AbortUploads.checkKnown()
}

func (f *Filter) check(nested bool) error {
	if f == nil {
		return nil
	}
	if f.Text = strings.TrimSpace(f.Text); f.Text != "" {
		return malformed("a filter holds only elements, such as Prefix")
	}
	if nested && f.And != nil {
		return malformed("an And can't hold another")
	}
	if optional.Value(f.Larger) < 0 || f.Smaller != nil && *f.Smaller <= optional.Value(f.Larger) {
		return invalid("no object has a size between ObjectSizeGreaterThan and ObjectSizeLessThan")
	}
	keys := map[string]bool{}
	for _, tag := range f.Tags {
		if tag.Key == "" || keys[tag.Key] {
			return fault.New(fault.InvalidRequest, "each tag of a filter needs a key of its own")
		}
		if err := tag.checkKnown(); err != nil {
			return err
		}
		keys[tag.Key] = true
	}
	return cmp.Or(f.checkKnown(), f.And.check(true))
}

func (w When) check(leastDays int32) error {
	switch {
	case (w.Days == nil) == (w.Date == nil):
		return malformed("an action has either Days or a Date")
	case w.Days != nil && *w.Days < leastDays:
		return fault.Newf(fault.InvalidArgument, "Days must be at least %d", leastDays)
	case w.Date != nil && !w.Date.Equal(w.Date.Truncate(24*time.Hour)):
		return invalid("a Date must be at midnight UTC")
	}
	return w.checkKnown()
}

func (w NoncurrentWhen) check(leastDays int32) error {
	switch {
	case w.Days == nil && w.Newer == nil:
		return malformed("an action on noncurrent versions needs NoncurrentDays")
	case w.Days != nil && *w.Days < leastDays:
		return fault.Newf(fault.InvalidArgument, "NoncurrentDays must be at least %d", leastDays)
	case w.Newer != nil && (*w.Newer < 1 || *w.Newer > maxNewerVersions):
		return fault.Newf(fault.InvalidArgument, "NewerNoncurrentVersions is between 1 and %d", maxNewerVersions)
	}
	return w.checkKnown()
}

func (r *Rule) checkExpirations() (err error) {
	if r.NoncurrentExpiration != nil {
		err = r.NoncurrentExpiration.check(1)
	}
	switch e := r.Expiration; {
	case e == nil, e.DeleteMarker != nil && e.When == When{}:
		return err
	case r.removesMarkers():
		return malformed("ExpiredObjectDeleteMarker can't come with Days or a Date")
	default:
		return cmp.Or(err, e.check(1))
	}
}

func (r *Rule) checkTransitions(mapped func(record.Class) bool) (err error) {
	var current, noncurrent []record.Class
	for _, t := range r.Transitions {
		err, current = cmp.Or(err, t.check(0)), append(current, t.Class)
		if e := r.Expiration; e != nil && (e.Days != nil && *e.Days <= optional.Value(t.Days) || e.Date != nil && t.Date != nil && !e.Date.After(*t.Date)) {
			err = cmp.Or(err, invalid("a rule's expiration must come after its transitions"))
		}
	}
	for _, t := range r.NoncurrentTransitions {
		err, noncurrent = cmp.Or(err, t.check(0)), append(noncurrent, t.Class)
	}
	for _, classes := range [][]record.Class{current, noncurrent} {
		for i, class := range classes {
			switch {
			case err != nil:
				return err
			case !mapped(class):
				return fault.Newf(fault.InvalidArgument, "the admin has not mapped the storage class %.50q to a placement", string(class))
			case slices.Contains(classes[:i], class):
				return fault.Newf(fault.InvalidRequest, "a rule has two transitions to %s", class)
			}
		}
	}
	return err
}
