package scanner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// saveInterval is how much of a scan a restart may repeat.
const saveInterval = 5 * time.Second

// position is where a scan goes on after a restart.
type position struct {
	// placed says that a policy has had rules, so that any bucket may hold
	// versions that must come back to the default placement.
	placed      bool
	bucket, key string
}

func positionKey() []byte { return append(table.Cursors.Key(), 1) }

// scan is one pass over the buckets.
type scan struct {
	*Scanner
	pacer
	stored position
	saved  time.Time
	// unreachable are the cloud pools that have failed in this scan, so that it waits for each only once.
	unreachable map[string]error
}

// Scan makes one pass, or finishes the one that a restart cut short. A version
// that fails doesn't stop it; the last such failure is returned at the end.
func (c *Scanner) Scan(ctx context.Context) error {
	c.scanning.Lock()
	defer c.scanning.Unlock()
	s := &scan{Scanner: c, pacer: pacer{c, time.Now()}, saved: time.Now(), unreachable: map[string]error{}}
	c.report(func(p *Progress) { *p = Progress{Running: true} })
	defer c.report(func(p *Progress) { p.Running = false })
	buckets, err := s.begin()
	for i := 0; i < len(buckets) && err == nil; i++ {
		if err = s.bucket(ctx, buckets[i]); err != nil && ctx.Err() == nil {
			s.fail(buckets[i].Name, "", err)
			err = nil
		}
	}
	if err == nil {
		err = s.save(position{placed: s.stored.placed})
	}
	if last := c.Progress().LastError; err == nil && last != "" {
		err = errors.New(last)
	}
	return err
}

// begin returns the buckets that are left to scan.
func (s *scan) begin() (buckets []*catalog.Bucket, _ error) {
	var total int64
	err := s.Catalog.Store.ViewNoWait(func(tx *store.Tx) error {
		raw, err := tx.Get(positionKey())
		if err != nil {
			return err
		}
		r := wire.NewReader(raw)
		s.stored, total = position{r.Bool(), r.Text(), r.Text()}, 0
		buckets, err = s.Catalog.Buckets(tx, "")
		buckets = slices.DeleteFunc(buckets, func(b *catalog.Bucket) bool { return b.Name < s.stored.bucket })
		for i := 0; i < len(buckets) && err == nil; i++ {
			if s.hasRules(buckets[i]) {
				var usage catalog.Usage
				usage, err = catalog.UsageOf(tx, buckets[i])
				total += usage.Bytes
			}
		}
		return err
	})
	s.report(func(p *Progress) { p.Total = total })
	if err == nil && s.Objects.Policy().Places() {
		err = s.save(position{true, s.stored.bucket, s.stored.key})
	}
	return buckets, err
}

func (s *scan) save(at position) error {
	s.saved = time.Now()
	if at == s.stored {
		return nil
	}
	s.stored = at
	return s.Catalog.Store.UpdateNoWait(func(tx *store.Tx) error {
		tx.Freeing()
		tx.Put(positionKey(), wire.AppendBytes(wire.AppendBytes(wire.AppendBool(nil, at.placed), at.bucket), at.key))
		return nil
	})
}

// hasRules reports whether anything can be due for a bucket's versions.
func (s *scan) hasRules(b *catalog.Bucket) bool {
	return s.stored.placed || s.Objects.Policy().Places() || b.Settings[record.SettingLifecycle] != nil || b.Compliance.AutoDelete
}

func (s *scan) fail(bucket, key string, err error) {
	// What has gone or been locked since it was seen needs nothing.
	if code := fault.CodeOf(err); err == nil || code == fault.NoSuchVersion || code == fault.NoSuchBucket || code == fault.NoSuchUpload {
		return
	}
	s.report(func(p *Progress) { p.Failed, p.LastError = p.Failed+1, fmt.Sprintf("%q: %v", bucket+"/"+key, err) })
}

func (c *Scanner) tenantRemoved(b *catalog.Bucket) bool {
	return c.Removed != nil && c.Removed(b.Tenant)
}

func (s *scan) bucket(ctx context.Context, b *catalog.Bucket) error {
	rules, err := lifecycle.Of(b)
	if err != nil || s.tenantRemoved(b) {
		return err
	}
	if err := s.uploads(ctx, b, &rules); err != nil || !s.hasRules(b) {
		return err
	}
	w := newWalk(b, "")
	if b.Name == s.stored.bucket {
		w = newWalk(b, s.stored.key)
	}
	for !w.done {
		page, err := w.page(s.Catalog)
		if err == nil {
			err = s.page(ctx, b, &rules, page)
		}
		if err == nil && time.Since(s.saved) > saveInterval {
			err = s.save(position{s.stored.placed, b.Name, w.key})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *scan) page(ctx context.Context, b *catalog.Bucket, rules *lifecycle.Configuration, page []lifecycle.Subject) error {
	policy, now := s.Objects.Policy(), s.now()
	var size int64
	for i := 0; i < len(page) && !s.tenantRemoved(b); i++ {
		subject := &page[i]
		size += subject.Version.Size
		var err error
		if plan := policy.Plan(b, rules, subject); plan.End.At <= now {
			err = s.end(b, subject)
		} else if len(plan.Moves) > 0 && (s.stored.placed || policy.Places()) {
			err = s.place(ctx, b, subject, plan.Now(now))
		}
		if stopped := s.pace(ctx); stopped != nil {
			return stopped
		}
		s.fail(b.Name, subject.Key, err)
	}
	s.report(func(p *Progress) { p.Done, p.Total = p.Done+size, max(p.Total, p.Done+size) })
	return nil
}

// uploads removes a bucket's unfinished uploads whose time is up.
func (s *scan) uploads(ctx context.Context, b *catalog.Bucket, rules *lifecycle.Configuration) error {
	call := objects.Call{Actor: catalog.System{}, Bucket: b.Name, Consistency: record.ConsistencyAvailable}
	for listing := (objects.Listing{Max: objects.MaxPage}); ; {
		page, err := s.Objects.ListUploads(call, listing)
		if err != nil {
			return err
		}
		for _, u := range page.Items {
			call.Key, listing.After, listing.AfterUpload = u.Key, u.Key, u.ID
			if rules.Abort(u.Key, u.Template.Written, s.Objects.Policy().Day).At <= s.now() {
				s.fail(b.Name, u.Key, s.Objects.AbortUpload(call, u.ID))
			}
		}
		if err := s.pace(ctx); err != nil || !page.Truncated {
			return err
		}
	}
}
