package catalog_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// bucket is a bucket in a core of its own, which is checked when the test ends. Its clock stands still.
type bucket struct {
	*assembly.Parts
	t      *testing.T
	name   string
	actor  catalog.Actor
	now    time.Time
	limits catalog.Limits
}

func newBucket(t *testing.T, template record.Bucket) *bucket {
	b := &bucket{t: t, name: "bucket", actor: coretest.Root{}, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	b.Parts = coretest.Open(t, enginetest.Format(t, enginetest.Options{}), assembly.Config{
		Now:    func() time.Time { return b.now },
		Limits: func(record.TenantID, string) catalog.Limits { return b.limits },
	})
	b.is(b.create(b.name, template), nil)
	return b
}

// denying is an actor that lacks some permissions.
type denying []policy.Action

func (d denying) Authorize(action policy.Action, _ *catalog.Bucket, _ string, _ *record.Version) error {
	if slices.Contains(d, action) {
		return fault.Denied
	}
	return nil
}

func (denying) Restricted(*catalog.Bucket) bool { return true }

func (denying) Origin() catalog.Origin { return coretest.Root{}.Origin() }

func (b *bucket) is(err, want error) {
	b.t.Helper()
	if !errors.Is(err, want) {
		b.t.Fatalf("got %v (code %d), want %v", err, fault.CodeOf(err), want)
	}
}

func (b *bucket) create(name string, template record.Bucket) error {
	return b.Store.UpdateNoWait(func(tx *store.Tx) error {
		_, err := b.Catalog.CreateBucket(tx, b.actor, name, template)
		return err
	})
}

func (b *bucket) configure(change func(*catalog.Bucket)) error {
	return b.Catalog.UpdateNoWait(b.actor, b.name, func(e *catalog.Edit) error {
		return e.Configure(func(next *catalog.Bucket) error {
			change(next)
			return nil
		})
	})
}

func (b *bucket) at(key string, change func(*catalog.Edit, *catalog.Place) error) error {
	return b.Catalog.UpdateNoWait(b.actor, b.name, func(e *catalog.Edit) error {
		p, err := catalog.Find(e.Tx, e.Bucket, key)
		if err != nil {
			return err
		}
		return change(e, p)
	})
}

// between runs an operation such as Move or Link on two keys.
func (b *bucket) between(from, to string, change func(e *catalog.Edit, from, to *catalog.Place) error) error {
	return b.at(from, func(e *catalog.Edit, source *catalog.Place) error {
		target, err := catalog.Find(e.Tx, e.Bucket, to)
		if err != nil {
			return err
		}
		return change(e, source, target)
	})
}

func (b *bucket) publish(key string, v *record.Version) error {
	return b.at(key, func(e *catalog.Edit, p *catalog.Place) error { return e.Publish(p, v, catalog.CausePut) })
}

// put publishes a version of zeros, which its size tells from the others.
func (b *bucket) put(key string, size int64) error {
	return b.publish(key, &record.Version{Content: content.Hole(size)})
}

func (b *bucket) remove(key string) error {
	return b.at(key, func(e *catalog.Edit, p *catalog.Place) error {
		_, err := e.Remove(p)
		return err
	})
}

func (b *bucket) removeVersion(key string, id record.VersionID, bypass bool) error {
	return b.at(key, func(e *catalog.Edit, p *catalog.Place) error {
		_, err := e.RemoveVersion(p, id, bypass)
		return err
	})
}

func (b *bucket) amend(key string, how catalog.Amendment, change func(*record.Version)) error {
	return b.at(key, func(e *catalog.Edit, p *catalog.Place) error {
		changed := p.Version.Clone()
		change(changed)
		return e.Amend(p, p.Version, changed, how)
	})
}

// version returns nil if the key has no such version.
func (b *bucket) version(key string, id record.VersionID) (v *record.Version) {
	b.t.Helper()
	b.is(b.at(key, func(e *catalog.Edit, p *catalog.Place) (err error) {
		v, err = catalog.VersionAt(e.Tx, e.Bucket, p, id)
		return err
	}), nil)
	return v
}

func (b *bucket) holds(want catalog.Usage) {
	b.t.Helper()
	var got catalog.Usage
	b.is(b.at("", func(e *catalog.Edit, _ *catalog.Place) (err error) {
		got, err = catalog.UsageOf(e.Tx, e.Bucket)
		return err
	}), nil)
	if got != want {
		b.t.Fatalf("the bucket holds %+v, want %+v", got, want)
	}
}
