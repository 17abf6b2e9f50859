package simulation

import (
	"errors"
	"fmt"
	"strings"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// quota limits a bucket, or the tenant if it names none. Zero bytes are no limit.
type quota struct {
	bucket string
	bytes  int64
}

func (q quota) impose(tenant *identity.TenantConfig) {
	if q.bucket == "" {
		tenant.QuotaBytes = q.bytes
	} else {
		tenant.BucketQuotas = map[string]int64{q.bucket: q.bytes}
	}
}

// usage is what the buckets hold, by name.
type usage map[string]catalog.Usage

// against returns the bytes that count against a quota.
func (u usage) against(q quota) (bytes int64) {
	for bucket, each := range u {
		if q.bucket == "" || q.bucket == bucket {
			bytes += each.Bytes + each.PartBytes
		}
	}
	return bytes
}

func usageOf(states ...state) usage {
	total := usage{plainBucket: {}, versionedBucket: {}, lockedBucket: {}}
	counted := map[*blob]bool{}
	for _, s := range states {
		for _, it := range s.items(object, version, part) {
			bucket, size := plainBucket, int64(len(s[it].data))
			if it.kind == version {
				bucket = bucketOf(it.key)
			}
			u := total[bucket]
			if it.kind == part {
				u.PartBytes += size
			} else if u.Objects++; !counted[s[it]] {
				u.Bytes += size
			}
			total[bucket], counted[s[it]] = u, true
		}
	}
	return total
}

// counters returns the core's own counts.
func (n *node) counters() (usage, error) {
	counted := usage{}
	return counted, n.Store.ViewNoWait(func(tx *store.Tx) error {
		all, err := n.Catalog.Buckets(tx, "")
		for i := 0; i < len(all) && err == nil; i++ {
			counted[all[i].Name], err = catalog.UsageOf(tx, all[i])
		}
		tenant, failure := catalog.TenantBytes(tx, coretest.Tenant)
		if err = errors.Join(err, failure); err == nil && tenant != counted.against(quota{}) {
			err = fmt.Errorf("the tenant counts %d bytes, and its buckets %+v", tenant, counted)
		}
		return err
	})
}

// checkUsage compares the counters with the models, while no client works.
func (w *world) checkUsage(n *node) error {
	var states []state
	for _, c := range w.clients {
		states = append(states, c.now())
	}
	counted, err := n.counters()
	if err != nil {
		return err
	}
	for bucket, want := range usageOf(states...) {
		err := n.eachVersion(bucket, func(at objects.Call, _ *record.Version) error {
			if strings.HasSuffix(at.Key, "/") { // the models leave directories out
				want.Objects++
			}
			return nil
		})
		if err != nil {
			return err
		}
		if counted[bucket] != want {
			return fmt.Errorf("the bucket %s counts %+v instead of %+v", bucket, counted[bucket], want)
		}
	}
	return w.quota.check(counted)
}

func (q quota) check(u usage) error {
	if q.bytes > 0 && u.against(q) > q.bytes {
		return fmt.Errorf("%+v is over the quota %+v", u, q)
	}
	return nil
}

// checkQuota follows each request that has succeeded.
func (c *client) checkQuota() error {
	if c.quota.bytes == 0 {
		return nil
	}
	counted, err := c.counters()
	return errors.Join(err, c.quota.check(counted), c.quota.check(usageOf(c.now())))
}

// overQuota follows a refusal. Only a client that is alone knows whether that was due.
func (c *client) overQuota(refusal error) error {
	c.trace.request("over quota", "%s %v", c.prefix, refusal)
	if wanted := usageOf(c.now()); len(c.clients) == 1 && c.quota.check(wanted) == nil {
		return fmt.Errorf("%+v would have been within the quota: %w", wanted, refusal)
	}
	return c.reconcile(c.ctx, c.node)
}

// fillQuota writes up to the quota's last byte or one beyond, as S3 or through the mount.
func (c *client) fillQuota() (err error) {
	if c.quota.bytes == 0 || c.quota.bucket == lockedBucket {
		return nil
	}
	counted, err := c.counters()
	if err != nil {
		return err
	}
	key, size := fmt.Sprint(c.prefix, "rest", c.steps), max(c.quota.bytes-counted.against(c.quota), 0)+c.random.Int64N(2)
	c.trace.request("fill quota", "%s, %d bytes", key, size)
	if c.random.IntN(2) == 0 {
		err = c.putAt(key, c.source.cut(c.random, int(size)))
	} else {
		err = c.createHole(key, int(size))
	}
	if err != nil {
		return err
	}
	if err := c.checkQuota(); err != nil {
		return err
	}
	return c.deleteAt(objectAt(key))
}
