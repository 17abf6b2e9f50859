package catalog

import (
	"math"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
)

// Remove deletes a key as a request without a version id does. It returns the
// delete marker that it wrote, or the version that it removed, or nil. A file
// that is being created stays: see Discard.
func (e *Edit) Remove(p *Place) (*record.Version, error) {
	return e.remove(p, e.Bucket.Versioning != record.VersioningEnabled)
}

// Cover puts a delete marker on a key in a versioned bucket. Unlike Remove it never destroys a version:
// even while versioning is suspended, its marker doesn't replace the null version.
func (e *Edit) Cover(p *Place) error {
	_, err := e.remove(p, false)
	return err
}

// MarksNothing reports whether Remove would write a delete marker that hides no object. A client can write
// any number of those, so a full pool refuses them like any other write.
func (e *Edit) MarksNothing(p *Place) bool { return e.Bucket.Versioned() && p.Current() == nil }

func (e *Edit) remove(p *Place, nullMarker bool) (*record.Version, error) {
	current := p.Current()
	if err := e.checkRemove(p); err != nil {
		return nil, err
	}
	if !e.MarksNothing(p) {
		e.Tx.Freeing()
	}
	result, cause := current, CauseDelete
	var err error
	switch {
	case e.Bucket.Versioned():
		result, cause = &record.Version{Summary: record.Summary{DeleteMarker: true, Null: nullMarker}}, CauseDeleteMarker
		err = e.supersede(p, result)
	case current != nil:
		err = e.evict(p)
	default:
		return nil, nil
	}
	if err == nil && current != nil {
		err = e.vacate(p)
	}
	if err != nil {
		return nil, err
	}
	return result, e.removed(cause, p.Key, result)
}

// Discard removes a file that was never published. S3 sees no change.
func (e *Edit) Discard(p *Place) error {
	e.Tx.Freeing()
	if err := e.evict(p); err != nil {
		return err
	}
	return e.vacate(p)
}

// RemoveVersion removes one version or delete marker for good, and returns it,
// or nil if there is none. If it was current, the next newest takes its place.
func (e *Edit) RemoveVersion(p *Place, id record.VersionID, bypassGovernance bool) (*record.Version, error) {
	v, err := VersionAt(e.Tx, e.Bucket, p, id)
	if err != nil {
		return nil, err
	}
	if err := e.Authorize(policy.DeleteObjectVersion, p.Key, v); err != nil || v == nil {
		return nil, err
	}
	if err := e.checkUnprotected(p.Key, v, bypassGovernance); err != nil {
		return nil, err
	}
	e.Tx.Freeing()
	if v == p.Version {
		err = e.evict(p)
	} else {
		err = e.release(v)
	}
	if err != nil {
		return nil, err
	}
	if err := e.detachVersion(p, v); err != nil {
		return nil, err
	}
	return v, e.removed(CauseDelete, p.Key, v)
}

func (e *Edit) removed(cause Cause, key string, v *record.Version) error {
	if err := e.chargePending(); err != nil {
		return err
	}
	return e.observe(cause, key, v)
}

// detachVersion takes a released version out of the tree or the history.
func (e *Edit) detachVersion(p *Place, v *record.Version) error {
	if !e.Bucket.Versioned() {
		return e.vacate(p)
	}
	h, err := openHistory(e.Tx, e.Bucket, p.Key)
	if err != nil {
		return err
	}
	defer h.save()
	if v != p.Version {
		wasCurrent := v.Written == h.marker
		h.delete(v)
		if !wasCurrent {
			return nil
		}
	}
	// Starting below v spares the scan the rows that were removed before it.
	next, err := h.newest(v.Written - 1)
	if err != nil {
		return err
	}
	if next != nil && !next.DeleteMarker {
		return e.promote(p, h, next)
	}
	if next != nil {
		h.marker = next.Written
	}
	if v != p.Version {
		return nil
	}
	return e.vacate(p)
}

// promote moves a version from the history back into the tree. It gets a new
// inode, because the mount may have given its old one to a later state.
func (e *Edit) promote(p *Place, h *history, v *record.Version) error {
	if p.Version != nil && p.Version.Unpublished {
		if err := e.evict(p); err != nil {
			return err
		}
	}
	h.delete(v)
	v.Inode = record.ID(e.Tx.NewID())
	return e.Set(&p.Slot, tree.Entry{Version: v})
}

// checkRemove returns what keeps the actor from deleting a key without a version id.
func (e *Edit) checkRemove(p *Place) error {
	current := p.Current()
	if err := e.Authorize(policy.DeleteObject, p.Key, current); err != nil {
		return err
	}
	if err := checkReplica(e.Actor, e.Bucket); err != nil || current == nil {
		return err
	}
	return e.checkCompliance(current)
}

func (e *Edit) checkUnprotected(key string, v *record.Version, bypassGovernance bool) error {
	if v.LegalHold == record.HoldOn {
		return fault.New(fault.Locked, "the version is under a legal hold")
	}
	if err := e.checkRetention(key, v, bypassGovernance); err != nil {
		return err
	}
	return e.checkCompliance(v)
}

// checkRetention returns nil if v's retention has ended or may be set aside.
func (e *Edit) checkRetention(key string, v *record.Version, bypassGovernance bool) error {
	switch {
	case !v.Retention.Holds(e.Now):
		return nil
	case v.Retention.Mode == record.Governance && bypassGovernance:
		return e.Authorize(policy.BypassGovernanceRetention, key, v)
	}
	return fault.Newf(fault.Locked, "the version is under %s retention until %s", v.Retention.Mode, v.Retention.Until.Format(time.RFC3339))
}

func (e *Edit) checkCompliance(v *record.Version) error {
	switch c := e.Bucket.Compliance; {
	case c.LegalHold:
		return fault.New(fault.Compliance, "the bucket is under a legal hold")
	case c.Enabled && e.Now < RetainedUntil(e.Bucket, v.Written):
		return fault.Newf(fault.Compliance, "the bucket keeps each object for %d minutes", c.RetentionMinutes)
	}
	return nil
}

// RetainedUntil returns when legacy compliance lets go of an object.
func RetainedUntil(b *Bucket, written record.Time) record.Time {
	const minute = record.Time(time.Minute)
	return written + min(record.Time(b.Compliance.RetentionMinutes), (math.MaxInt64-written)/minute)*minute
}
