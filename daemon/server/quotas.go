package server

import (
	"errors"
	"maps"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// reportQuotas counts as a write's check does, so the parts of unfinished uploads are included.
func (d *daemon) reportQuotas(status *api.Status) error {
	return d.core.Store.Glance(func(tx *store.Tx) (failures error) {
		status.Quotas = []api.Quota{}
		for _, tenant := range d.latest.Load().Tenants {
			quotas, err := d.quotasOf(tx, tenant)
			status.Quotas, failures = append(status.Quotas, quotas...), errors.Join(failures, err)
		}
		return failures
	})
}

func (d *daemon) quotasOf(tx *store.Tx, tenant config.Tenant) (quotas []api.Quota, failures error) {
	id := record.TenantID(tenant.ID)
	if tenant.Quota > 0 {
		used, err := catalog.TenantBytes(tx, id)
		if err != nil {
			return nil, err
		}
		quotas = append(quotas, api.Quota{Tenant: tenant.Name, UsedBytes: used, LimitBytes: int64(tenant.Quota)})
	}
	for _, name := range slices.Sorted(maps.Keys(tenant.BucketQuotas)) {
		limit := int64(tenant.BucketQuotas[name])
		bucket, err := d.core.Catalog.Bucket(tx, name)
		if limit == 0 || errors.Is(err, fault.NoSuchBucket) || err == nil && bucket.Tenant != id {
			continue
		}
		var usage catalog.Usage
		if err == nil {
			usage, err = catalog.UsageOf(tx, bucket)
		}
		if failures = errors.Join(failures, err); err == nil {
			quotas = append(quotas, api.Quota{Tenant: tenant.Name, Bucket: name, UsedBytes: usage.Bytes + usage.PartBytes, LimitBytes: limit})
		}
	}
	return quotas, failures
}
