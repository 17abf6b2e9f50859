package catalog_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func tags(count int) (pairs record.Pairs) {
	for i := range count {
		pairs = append(pairs, record.Pair{Name: fmt.Sprint(i)})
	}
	return pairs
}

func TestAVersionIsTakenUpToEachLimitAndNoFurther(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	metadata := func(bytes int) record.Pairs { return record.Pairs{{Name: "a", Value: strings.Repeat("v", bytes-1)}} }
	tag := func(name, value int) record.Pairs {
		return record.Pairs{{Name: strings.Repeat("é", name), Value: strings.Repeat("é", value)}}
	}
	for name, c := range map[string]struct {
		version record.Version
		want    error
	}{
		"the largest object":    {record.Version{Content: content.Hole(catalog.MaxObjectSize)}, nil},
		"a larger object":       {record.Version{Content: content.Hole(catalog.MaxObjectSize + 1)}, fault.TooLarge},
		"the most metadata":     {record.Version{Metadata: metadata(catalog.MaxMetadataSize)}, nil},
		"more metadata":         {record.Version{Metadata: metadata(catalog.MaxMetadataSize + 1)}, fault.MetadataTooLarge},
		"the most tags":         {record.Version{Tags: tags(catalog.MaxObjectTags)}, nil},
		"more tags":             {record.Version{Tags: tags(catalog.MaxObjectTags + 1)}, fault.InvalidTag},
		"the longest tag":       {record.Version{Tags: tag(catalog.MaxTagNameChars, catalog.MaxTagValueChars)}, nil},
		"a longer name":         {record.Version{Tags: tag(catalog.MaxTagNameChars+1, 0)}, fault.InvalidTag},
		"a longer value":        {record.Version{Tags: tag(1, catalog.MaxTagValueChars+1)}, fault.InvalidTag},
		"a tag without a name":  {record.Version{Tags: tag(0, 1)}, fault.InvalidTag},
		"a repeated tag":        {record.Version{Tags: append(tags(1), tags(1)...)}, fault.InvalidTag},
		"a tag that isn't text": {record.Version{Tags: record.Pairs{{Name: "\xff"}}}, fault.InvalidTag},
		"a hold without a lock": {record.Version{LegalHold: record.HoldOn}, fault.InvalidRequest},
	} {
		b.is(b.publish(name, &c.version), c.want)
	}
}

func TestATenantsQuotaSpansItsBuckets(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.limits = catalog.Limits{TenantBytes: 100, BucketBytes: 70}
	b.is(b.at("", func(e *catalog.Edit, _ *catalog.Place) error { return e.ChargeParts(60) }), nil)
	first := b.name
	b.name = "second"
	b.is(b.create(b.name, record.Bucket{}), nil)
	b.is(b.put("a", 41), fault.Quota)
	b.is(b.put("a", 40), nil)

	// A bucket that is deleted gives back what its unfinished uploads held.
	b.is(b.Catalog.UpdateNoWait(b.actor, first, (*catalog.Edit).DeleteBucket), nil)
	b.is(b.put("b", 31), fault.Quota)
	b.is(b.put("b", 30), nil)
}

func TestCoverKeepsTheNullVersionThatRemoveDestroys(t *testing.T) {
	b := newBucket(t, record.Bucket{Versioning: record.VersioningSuspended})
	b.fill(sizes{"covered": 1, "removed": 2})
	b.is(b.at("covered", (*catalog.Edit).Cover), nil)
	b.is(b.remove("removed"), nil)
	b.lists(sizes{})
	b.holds(catalog.Usage{Objects: 1, Bytes: 1})
}

func TestAHistoryCanBeReadAsOfAnyTime(t *testing.T) {
	b := newBucket(t, record.Bucket{Versioning: record.VersioningEnabled})
	start := record.TimeOf(b.now)
	for size := range int64(3) {
		b.is(b.put("key", size+1), nil)
		b.now = b.now.Add(time.Hour)
	}
	const hour = record.Time(time.Hour)
	for then, want := range map[record.Time]int64{start - 1: 0, start: 1, start + hour - 1: 1, start + hour: 2, start + 9*hour: 3} {
		var got int64
		b.is(b.at("key", func(e *catalog.Edit, p *catalog.Place) error {
			v, err := catalog.VersionAsOf(e.Tx, e.Bucket, p, then)
			if v != nil {
				got = v.Size
			}
			return err
		}), nil)
		if got != want {
			t.Errorf("after %v the key had version %d, want %d", time.Duration(then-start), got, want)
		}
	}
}

// mirror is another server's mirror.
type mirror struct{ coretest.Root }

func (m mirror) Origin() catalog.Origin {
	origin := m.Root.Origin()
	origin.Replica = true
	return origin
}

func TestAMirrorsWritesAreMarkedAndKeptOutOfCompliantBuckets(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.is(b.create("compliant", record.Bucket{Compliance: record.LegacyCompliance{Enabled: true}}), nil)
	b.actor = mirror{}
	b.is(b.put("key", 1), nil)
	if got := b.version("key", record.Current).Replication; got != record.Replica {
		t.Errorf("the state of replication is %v", got)
	}
	b.name = "compliant"
	b.is(b.put("key", 1), fault.Denied)
	b.is(b.remove("key"), fault.Denied)
}

func TestOnlyNewMetadataOrTagsMakeAnAmendmentAnEvent(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.fill(sizes{"key": 1})
	b.is(b.configure(func(b *catalog.Bucket) { b.Settings[record.SettingMetadataNotification] = []byte("rules") }), nil)
	var heard []catalog.Cause
	b.Catalog.Observe(func(_ *store.Tx, e catalog.Event) error {
		heard = append(heard, e.Cause)
		return nil
	})
	b.is(b.amend("key", catalog.Amendment{}, func(v *record.Version) { v.Attributes.UID = 7 }), nil)
	b.is(b.at("key", func(e *catalog.Edit, p *catalog.Place) error { return e.Touch(p, p.Version) }), nil)
	if len(heard) > 0 {
		t.Fatalf("a new owner and a read caused %v", heard)
	}
	b.is(b.amend("key", catalog.Amendment{}, func(v *record.Version) { v.Tags = tags(1) }), nil)
	b.is(b.amend("key", catalog.Amendment{}, func(v *record.Version) { v.Metadata = tags(1) }), nil)
	if !slices.Equal(heard, []catalog.Cause{catalog.CauseMetadata, catalog.CauseMetadata}) {
		t.Errorf("new tags and new metadata caused %v", heard)
	}
}

func TestAWatcherHearsOnlyOfChangesThatWereCommitted(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	var names []string
	stop := b.Catalog.Watch(func(_ catalog.Actor, _ *catalog.Bucket, changes []tree.Change) {
		for _, c := range changes {
			names = append(names, c.Name)
		}
	})
	b.is(b.put("committed", 1), nil)
	b.is(b.at("failed", func(e *catalog.Edit, p *catalog.Place) error {
		if err := e.Publish(p, new(record.Version), catalog.CausePut); err != nil {
			return err
		}
		return fault.Precondition
	}), fault.Precondition)
	stop()
	b.is(b.put("late", 1), nil)
	if !slices.Equal(names, []string{"committed"}) {
		t.Errorf("the watcher heard of %q", names)
	}
}

func TestACloudCopyIsQueuedForDeletionWithItsLastVersion(t *testing.T) {
	b := newBucket(t, record.Bucket{Versioning: record.VersioningEnabled})
	queued := func() (found bool) {
		b.is(b.Store.ViewNoWait(func(tx *store.Tx) error {
			note, err := tx.Get(append(catalog.PendingRemoteDeletes("cloud"), "copy"...))
			found = note != nil
			return err
		}), nil)
		return found
	}
	v := &record.Version{Summary: record.Summary{Size: 10}, Remote: record.Remote{Pool: "cloud", Key: "copy", Only: true}}
	b.is(b.publish("a", v), nil)
	b.is(b.between("a", "b", (*catalog.Edit).Move), nil)
	b.is(b.removeVersion("a", v.ID(), false), nil)
	if queued() {
		t.Fatal("the copy is queued while a version names it")
	}
	b.is(b.removeVersion("b", b.version("b", record.Current).ID(), false), nil)
	if !queued() {
		t.Error("no version names the copy, and it isn't queued")
	}
}
