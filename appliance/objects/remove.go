package objects

import (
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// removalBatch is how many keys one transaction deletes.
const removalBatch = 64

// Removal is one key to delete, and then the outcome.
type Removal struct {
	Key     string
	Version record.VersionID
	If      Condition

	// Result is the delete marker that was written, or what was removed, or nil
	// if there was nothing.
	Result *record.Version
	Err    error
}

// Delete removes the key or the version that the call names. The object's
// Version is as Removal.Result.
func (s *Service) Delete(c Call, condition Condition, bypassGovernance bool) (Object, error) {
	o := Object{Key: c.Key}
	err := s.update(&c, func(e *catalog.Edit, p *catalog.Place) (err error) {
		o.Bucket = e.Bucket
		o.Version, err = remove(e, p, c.Version, &condition, bypassGovernance)
		return err
	})
	return o, err
}

// DeleteMany carries out removals in order, and sets the outcome of each. It
// returns an error only for a bucket that can't be reached.
func (s *Service) DeleteMany(c Call, removals []Removal, bypassGovernance bool) (*catalog.Bucket, error) {
	b, err := s.Lookup(c.Bucket)
	if err == nil {
		err = s.checkWhole(&c, b, "")
	}
	if err == nil {
		_, err = s.checkGrid(&c, b)
	}
	if err != nil {
		return nil, err
	}
	for len(removals) > 0 {
		batch := removals[:min(len(removals), removalBatch)]
		done, err := s.removeBatch(&c, batch, bypassGovernance)
		if err == nil {
			removals = removals[done:]
			continue
		}
		// Try each key in a transaction of its own, where a damaged key fails no other and nothing is too large.
		for i := range batch {
			if _, err := s.removeBatch(&c, batch[i:i+1], bypassGovernance); err != nil {
				batch[i].Result, batch[i].Err = nil, err
			}
		}
		removals = removals[len(batch):]
	}
	return b, nil
}

// removeBatch carries out the first removals, at least one. Markers that hide
// nothing share no transaction with the others, which a full pool lets in.
func (s *Service) removeBatch(c *Call, batch []Removal, bypassGovernance bool) (done int, err error) {
	err = s.edit(c, func(e *catalog.Edit) error {
		var onlyAdding bool
		for i := range batch {
			r := &batch[i]
			p, err := catalog.Find(e.Tx, e.Bucket, r.Key)
			if err != nil {
				return err
			}
			if adds := r.Version == record.Current && e.MarksNothing(p); i == 0 {
				onlyAdding = adds
			} else if adds != onlyAdding {
				break
			}
			done = i + 1
			r.Result, r.Err = remove(e, p, r.Version, &r.If, bypassGovernance)
			if r.Err != nil && !refusal(r.Err) {
				return r.Err
			}
		}
		return nil
	})
	return done, err
}

// refusal reports whether a removal failed before it had changed anything.
func refusal(err error) bool {
	code := fault.CodeOf(err)
	return code == fault.Denied || code == fault.Locked || code == fault.Compliance || code == fault.Precondition
}

func remove(e *catalog.Edit, p *catalog.Place, id record.VersionID, condition *Condition, bypassGovernance bool) (*record.Version, error) {
	if *condition != (Condition{}) {
		if err := checkRemoval(e, p, id, condition); err != nil {
			return nil, err
		}
	}
	if id == record.Current {
		return e.Remove(p)
	}
	return e.RemoveVersion(p, id, bypassGovernance)
}

// checkRemoval checks the condition of a delete. Deleting something that is absent succeeds, whatever the
// condition.
func checkRemoval(e *catalog.Edit, p *catalog.Place, id record.VersionID, condition *Condition) error {
	v, err := catalog.VersionAt(e.Tx, e.Bucket, p, id)
	if v == nil {
		return err
	}
	c := Call{Action: policy.DeleteObject, Version: id}
	if err := e.Authorize(c.action(), p.Key, v); err != nil {
		return err
	}
	return condition.check(v)
}

// Rename moves the object at the key from to the call's key, in one step. The
// actor must be allowed to read and delete the one and to write the other.
func (s *Service) Rename(c Call, from string, source, target Condition) (Object, error) {
	o := Object{Key: c.Key}
	err := s.update(&c, func(e *catalog.Edit, to *catalog.Place) error {
		o.Bucket = e.Bucket
		if err := catalog.CheckWrite(c.Actor, e.Bucket, to); err != nil {
			return err
		}
		if e.Bucket.Versioned() {
			return errVersioned("a rename")
		}
		p, err := catalog.Find(e.Tx, e.Bucket, from)
		if err != nil {
			return err
		}
		if o.Version, err = version(e.Tx, &Call{Actor: c.Actor, Action: policy.GetObject, Key: from}, e.Bucket, p); err != nil {
			return err
		}
		for _, err := range []error{checkKey(c.Key), source.check(o.Version), target.check(to.Current())} {
			if err != nil {
				return err
			}
		}
		if v := o.Version; (v.Attributes.Mode != 0 || v.Links > 0) && strings.HasSuffix(from, "/") != strings.HasSuffix(c.Key, "/") {
			return fault.New(fault.InvalidRequest, "a rename can't turn a file of the mount into a directory, or a directory into a file")
		}
		if from == c.Key {
			return nil
		}
		return e.Move(p, to)
	})
	return o, err
}
