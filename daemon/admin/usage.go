package admin

import (
	"context"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/daemon/api"
)

// Tenants reports the usage of every tenant.
func (s *Service) Tenants(context.Context) ([]api.Tenant, error) {
	usage, err := s.Core.Usage()
	tenants := []api.Tenant{}
	for _, t := range usage.Tenants {
		tenant := api.Tenant{Name: t.Name, ID: string(t.ID), QuotaBytes: t.QuotaBytes, QuotaUsedBytes: t.ChargedBytes, Buckets: []api.Bucket{}}
		for _, b := range t.Buckets {
			tenant.Objects, tenant.Bytes = tenant.Objects+b.Objects, tenant.Bytes+b.Bytes
			tenant.Buckets = append(tenant.Buckets, api.Bucket{
				Name: b.Name, Created: b.Created, Versioned: b.Versioned, Objects: b.Objects, Bytes: b.Bytes,
				QuotaBytes: t.BucketQuotaBytes(b.Name), QuotaUsedBytes: b.Bytes + b.PartBytes,
			})
		}
		tenants = append(tenants, tenant)
	}
	return tenants, err
}

// describeQuotas counts as a write's check does, so the parts of unfinished uploads are included.
func describeQuotas(usage appliance.Usage) []api.Quota {
	quotas := []api.Quota{}
	for _, t := range usage.Tenants {
		if t.QuotaBytes > 0 {
			quotas = append(quotas, api.Quota{Tenant: t.Name, UsedBytes: t.ChargedBytes, LimitBytes: t.QuotaBytes})
		}
		for _, b := range t.Buckets {
			if limit := t.BucketQuotaBytes(b.Name); limit > 0 {
				quotas = append(quotas, api.Quota{Tenant: t.Name, Bucket: b.Name, UsedBytes: b.Bytes + b.PartBytes, LimitBytes: limit})
			}
		}
	}
	return quotas
}
