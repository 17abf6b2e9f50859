package scanner

import (
	"context"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Simulation is a version and its plan.
type Simulation struct {
	lifecycle.Subject
	ilm.Plan
	// Stays says that the version can't go to a cloud pool, whatever the plan says.
	Stays bool
}

// Simulate returns what a policy would do with a version. It changes nothing.
func (c *Scanner) Simulate(ctx context.Context, policy *ilm.Policy, bucket, key string, id record.VersionID) (Simulation, error) {
	b, err := c.Objects.Lookup(bucket)
	if err != nil {
		return Simulation{}, err
	}
	rules, err := lifecycle.Of(b)
	for w := newWalk(b, key); err == nil && !w.done && w.key <= key; {
		var page []lifecycle.Subject
		if page, err = w.page(c.Catalog); err == nil {
			err = ctx.Err()
		}
		for _, s := range page {
			if s.Key == key && (id == record.Current || id == s.Version.ID()) {
				return Simulation{s, policy.Plan(b, &rules, &s), !tierable(s.Version)}, err
			}
		}
	}
	if err == nil {
		err = fault.New(fault.NoSuchKey, "the bucket has no such key or version")
	}
	return Simulation{}, err
}

// Loss is what one rule would delete.
type Loss struct {
	Rule                  string
	Versions, Bytes       int64
	DueVersions, DueBytes int64 // those of them that would go at once
}

// Losses returns the stored versions that a policy's rules would delete sooner
// than the policy in force does, and its lifecycles too if its day is shorter.
// present tells the tenants that the policy will apply to.
func (c *Scanner) Losses(ctx context.Context, next *ilm.Policy, present func(record.TenantID) bool) (losses []Loss, _ error) {
	var buckets []*catalog.Bucket
	err := c.Catalog.Store.ViewNoWait(func(tx *store.Tx) (err error) {
		buckets, err = c.Catalog.Buckets(tx, "")
		return err
	})
	for i := 0; i < len(buckets) && err == nil; i++ {
		old := c.Objects.Policy()
		if c.tenantRemoved(buckets[i]) { // no rule has applied to it
			old = &ilm.Policy{Day: old.Day}
		}
		if !present(buckets[i].Tenant) || !next.MayDeleteSooner(old) {
			continue
		}
		var rules lifecycle.Configuration
		rules, err = lifecycle.Of(buckets[i])
		for w := newWalk(buckets[i], ""); err == nil && !w.done; {
			var page []lifecycle.Subject
			if page, err = w.page(c.Catalog); err == nil {
				err = ctx.Err()
			}
			for _, s := range page {
				if end := next.Plan(w.bucket, &rules, &s).End; end.At < old.Plan(w.bucket, &rules, &s).End.At {
					losses = addLoss(losses, end, s.Version.Size, c.now())
				}
			}
		}
	}
	return losses, err
}

func addLoss(losses []Loss, end ilm.Cause, size int64, now record.Time) []Loss {
	name := end.Rule
	if end.Authority != ilm.ByILM {
		name = string(end.Authority)
	}
	i := slices.IndexFunc(losses, func(l Loss) bool { return l.Rule == name })
	if i < 0 {
		i, losses = len(losses), append(losses, Loss{Rule: name})
	}
	l := &losses[i]
	l.Versions, l.Bytes = l.Versions+1, l.Bytes+size
	if end.At <= now {
		l.DueVersions, l.DueBytes = l.DueVersions+1, l.DueBytes+size
	}
	return losses
}
