package appliance

import (
	"context"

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
