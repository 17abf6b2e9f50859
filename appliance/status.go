package appliance

import (
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Status is a core at one moment.
type Status struct {
	Storage drives.Status
	// PlainBytes and StoredBytes are the data before and after compression, without parity.
	PlainBytes, StoredBytes int64
	Usage                   Usage
	Jobs                    []drives.Job
	Scan                    scanner.Progress
	Queues                  []outbox.Status
	// Damaged names the records that have been found damaged, and the cloud copies that are lost.
	Damaged []string
	// Failures say what could not be found out.
	Failures []error
}

// Usage is what the buckets hold.
type Usage struct {
	// Objects and Bytes count every bucket, also those of tenants that have been removed.
	Objects, Bytes int64
	Tenants        []TenantUsage
}

// TenantUsage is what a tenant holds.
type TenantUsage struct {
	*identity.Tenant
	// ChargedBytes is what counts against its quota, which includes the parts of unfinished uploads.
	ChargedBytes int64
	Buckets      []BucketUsage // in order of name
}

// BucketUsage is what a bucket holds.
type BucketUsage struct {
	Name      string
	Created   time.Time
	Versioned bool
	catalog.Usage
}

// Status reports what it can, and never waits for the drives: it is wanted most when something has failed.
func (c *Core) Status() Status {
	s := Status{Storage: c.Drives.Status(), Jobs: c.Drives.Jobs(), Scan: c.scanner.Progress()}
	note := func(err error) {
		if err != nil {
			s.Failures = append(s.Failures, err)
		}
	}
	err := c.parts.Store.Glance(func(tx *store.Tx) error {
		totals, err := c.parts.Chunks.Totals(tx)
		s.PlainBytes, s.StoredBytes = totals.Plain, totals.Stored
		return err
	})
	if err != nil {
		note(fmt.Errorf("the pool's totals can't be read: %w", err))
	}
	s.Usage, err = c.Usage()
	note(err)
	s.Queues, err = c.Services.Status()
	note(err)
	s.Damaged = c.parts.Catalog.Damage.List() // last, since the others may meet some
	return s
}

// Usage reports every tenant that exists. After a failure it still has all that could be read.
func (c *Core) Usage() (all Usage, failures error) {
	places := map[record.TenantID]int{}
	for i, tenant := range c.Identities.Current().Tenants() {
		places[tenant.ID], all.Tenants = i, append(all.Tenants, TenantUsage{Tenant: tenant})
	}
	err := c.parts.Store.Glance(func(tx *store.Tx) error {
		for i := range all.Tenants {
			charged, err := catalog.TenantBytes(tx, all.Tenants[i].ID)
			all.Tenants[i].ChargedBytes, failures = charged, errors.Join(failures, err)
		}
		buckets, err := c.parts.Catalog.Buckets(tx, "")
		for _, b := range buckets {
			held, err := catalog.UsageOf(tx, b)
			all.Objects, all.Bytes, failures = all.Objects+held.Objects, all.Bytes+held.Bytes, errors.Join(failures, err)
			if i, exists := places[b.Tenant]; exists {
				all.Tenants[i].Buckets = append(all.Tenants[i].Buckets, BucketUsage{b.Name, b.Created.Time(), b.Versioned(), held})
			}
		}
		return err
	})
	if err != nil {
		return all, err
	}
	return all, failures
}
