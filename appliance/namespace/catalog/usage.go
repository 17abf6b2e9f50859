package catalog

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// counter is the last byte of a key in the usage table.
type counter byte

const (
	countObjects   counter = 1
	countBytes     counter = 2 // a tenant's includes the parts of unfinished uploads
	countPartBytes counter = 3
	countBuckets   counter = 4
)

func bucketCounter(bucket record.ID, c counter) []byte {
	return append(table.Usage.Key(uint64(bucket)), byte(c))
}

// tenantCounter lies under the bucket id zero, which no bucket has.
func tenantCounter(tenant record.TenantID, c counter) []byte {
	return append(append(table.Usage.Key(0), tenant...), byte(c))
}

// Usage is what a bucket holds. Every version counts, and no delete marker.
// Hard links count as objects, and their bytes once.
type Usage struct {
	Objects   int64
	Bytes     int64
	PartBytes int64 // in unfinished uploads
}

// UsageOf returns a bucket's exact usage.
func UsageOf(tx *store.Tx, b *Bucket) (Usage, error) {
	objects, err1 := tx.Counter(bucketCounter(b.ID, countObjects))
	bytes, err2 := tx.Counter(bucketCounter(b.ID, countBytes))
	parts, err3 := tx.Counter(bucketCounter(b.ID, countPartBytes))
	return Usage{objects, bytes, parts}, errors.Join(err1, err2, err3)
}

// TenantBytes returns what counts against a tenant's quota.
func TenantBytes(tx *store.Tx, tenant record.TenantID) (int64, error) {
	return tx.Counter(tenantCounter(tenant, countBytes))
}

// CheckQuota returns fault.Quota if so many more bytes would take the bucket or
// its tenant over a quota. It lets a writer fail early; the committing
// transaction checks again.
func (c *Catalog) CheckQuota(tx *store.Tx, b *Bucket, more int64) error {
	if more <= 0 {
		return nil
	}
	limits := c.Limits(b.Tenant, b.Name)
	if limits.TenantBytes > 0 {
		used, err := TenantBytes(tx, b.Tenant)
		if err != nil {
			return err
		}
		if more > limits.TenantBytes-used {
			return fault.Newf(fault.Quota, "the tenant's quota is %d bytes, and %d are in use", limits.TenantBytes, used)
		}
	}
	if limits.BucketBytes > 0 {
		usage, err := UsageOf(tx, b)
		if err != nil {
			return err
		}
		if used := usage.Bytes + usage.PartBytes; more > limits.BucketBytes-used {
			return fault.Newf(fault.Quota, "the bucket's quota is %d bytes, and %d are in use", limits.BucketBytes, used)
		}
	}
	return nil
}

// ChargeParts counts bytes that enter or leave the bucket's unfinished uploads.
func (e *Edit) ChargeParts(bytes int64) error { return e.charge(Usage{PartBytes: bytes}) }

// charge applies a difference in usage. One that adds no bytes is allowed over the quota too.
func (e *Edit) charge(delta Usage) error {
	if err := e.catalog.CheckQuota(e.Tx, e.Bucket, delta.Bytes+delta.PartBytes); err != nil {
		return err
	}
	if delta.Objects != 0 {
		e.Tx.Add(bucketCounter(e.Bucket.ID, countObjects), delta.Objects)
	}
	if delta.Bytes != 0 {
		e.Tx.Add(bucketCounter(e.Bucket.ID, countBytes), delta.Bytes)
	}
	if delta.PartBytes != 0 {
		e.Tx.Add(bucketCounter(e.Bucket.ID, countPartBytes), delta.PartBytes)
	}
	if bytes := delta.Bytes + delta.PartBytes; bytes != 0 {
		e.Tx.Add(tenantCounter(e.Bucket.Tenant, countBytes), bytes)
	}
	return nil
}
