package appliance

import (
	"context"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// AdminCall is a call by the appliance's admin, who may read every tenant's objects.
func AdminCall(bucket, key string, version record.VersionID) objects.Call {
	return objects.Call{Actor: catalog.System{}, Action: policy.GetObject, Bucket: bucket, Key: key, Version: version}
}

// Find returns a key in a bucket, with its version if that exists and is no delete marker.
func (c *Core) Find(bucket, key string, id record.VersionID) (o objects.Object, err error) {
	o.Key = key
	err = c.parts.Store.View(func(tx *store.Tx) error {
		if o.Bucket, err = c.parts.Catalog.Bucket(tx, bucket); err != nil {
			return err
		}
		place, err := catalog.Find(tx, o.Bucket, key)
		if err != nil {
			return err
		}
		o.Version, err = catalog.VersionAt(tx, o.Bucket, place, id)
		if o.Version != nil && o.Version.DeleteMarker {
			o.Version = nil
		}
		return err
	})
	return o, err
}

// NameLost names up to limit of the objects, parts and open files that have bytes in the chunks
// which a scrub has found lost. It walks every object.
func (c *Core) NameLost(ctx context.Context, scrub drives.ScrubReport, limit int) ([]string, error) {
	return c.parts.Owners(ctx, scrub.LostIDs, limit)
}

// checkAttempts is how often a check of a core that serves may be overtaken by its work.
const checkAttempts = 3

// Check verifies the metadata of a core that is serving, and joins the problems that it finds. A
// problem counts only if it is found every time, since the journal's stripes move meanwhile.
func (c *Core) Check(ctx context.Context) (problems, err error) {
	for range checkAttempts {
		if problems = c.parts.Check(ctx); problems == nil {
			break
		}
		if code := fault.CodeOf(problems); ctx.Err() != nil || code == fault.Unavailable {
			return nil, problems
		}
	}
	return problems, nil
}
