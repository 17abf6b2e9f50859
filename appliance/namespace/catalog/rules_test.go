package catalog_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func TestALockYieldsOnlyToItsTimeOrToAPermittedBypass(t *testing.T) {
	b := newBucket(t, record.Bucket{Lock: record.ObjectLock{Enabled: true}})
	for i, c := range []struct {
		mode   record.LockMode
		hold   record.LegalHold
		after  time.Duration
		bypass bool
		actor  catalog.Actor
		want   error
	}{
		{record.Compliance, record.HoldUnset, time.Hour - time.Millisecond, true, coretest.Root{}, fault.Locked},
		{record.Compliance, record.HoldUnset, time.Hour, false, coretest.Root{}, nil},
		{record.Governance, record.HoldUnset, 0, false, coretest.Root{}, fault.Locked},
		{record.Governance, record.HoldUnset, 0, true, denying{policy.BypassGovernanceRetention}, fault.Denied},
		{record.Governance, record.HoldUnset, 0, true, catalog.System{}, fault.Locked},
		{record.Governance, record.HoldOff, 0, true, coretest.Root{}, nil},
		{record.Governance, record.HoldOn, time.Hour, true, coretest.Root{}, fault.Locked},
	} {
		key, v := fmt.Sprint(i), &record.Version{Retention: record.Retention{Mode: c.mode, Until: b.now.Add(time.Hour)}, LegalHold: c.hold}
		b.is(b.publish(key, v), nil)
		b.now, b.actor = b.now.Add(c.after), c.actor
		if c.hold != record.HoldOn {
			shorten := func(v *record.Version) { v.Retention.Until = v.Retention.Until.Add(-time.Second) }
			b.is(b.amend(key, catalog.Amendment{BypassGovernance: c.bypass}, shorten), c.want)
		}
		// A lock guards one version, and not the key.
		b.is(b.put(key, 1), nil)
		b.is(b.remove(key), nil)
		b.is(b.removeVersion(key, v.ID(), c.bypass), c.want)
		if (b.version(key, v.ID()) == nil) != (c.want == nil) {
			t.Errorf("%+v: the version is %+v", c, b.version(key, v.ID()))
		}
	}
}

func TestADefaultRetentionAppliesAndCanOnlyGrow(t *testing.T) {
	b := newBucket(t, record.Bucket{Lock: record.ObjectLock{Enabled: true, Mode: record.Compliance, Days: 2}})
	b.is(b.put("key", 1), nil)
	if r := b.version("key", record.Current).Retention; r.Mode != record.Compliance || !r.Until.Equal(b.now.AddDate(0, 0, 2)) {
		t.Errorf("the retention is %+v", r)
	}
	bypass := catalog.Amendment{BypassGovernance: true}
	b.is(b.amend("key", bypass, func(v *record.Version) { v.Retention.Mode = record.Governance }), fault.Locked)
	b.is(b.amend("key", bypass, func(v *record.Version) { v.Retention = record.Retention{} }), fault.Locked)
	b.is(b.amend("key", catalog.Amendment{}, func(v *record.Version) { v.Retention.Until = b.now.AddDate(1, 0, 0) }), nil)
	b.is(b.configure(func(b *catalog.Bucket) { b.Lock = record.ObjectLock{} }), fault.BucketState)
	b.is(b.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningSuspended }), fault.BucketState)
}

func TestLegacyComplianceKeepsEachObjectAsItCame(t *testing.T) {
	b := newBucket(t, record.Bucket{Compliance: record.LegacyCompliance{Enabled: true, RetentionMinutes: 10}})
	b.is(b.put("key", 1), nil)
	b.now = b.now.Add(10*time.Minute - 1)
	b.is(b.remove("key"), fault.Compliance)
	b.is(b.removeVersion("key", record.NullVersion, true), fault.Compliance)
	b.is(b.between("key", "other", (*catalog.Edit).Move), fault.Compliance)
	b.is(b.configure(func(b *catalog.Bucket) { b.Compliance.RetentionMinutes-- }), fault.InvalidRequest)
	b.is(b.configure(func(b *catalog.Bucket) { b.Compliance.Enabled = false }), fault.NoCompliance)
	b.is(b.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningEnabled }), fault.BucketState)
	b.is(b.configure(func(b *catalog.Bucket) { b.Settings[record.SettingLifecycle] = []byte("rules") }), fault.NoLifecycle)

	b.now = b.now.Add(1)
	b.is(b.put("key", 2), fault.Compliance)
	b.is(b.amend("key", catalog.Amendment{}, func(v *record.Version) { v.Metadata = record.Pairs{{Name: "a"}} }), fault.Compliance)
	for _, c := range []struct {
		hold bool
		want error
	}{{true, fault.Compliance}, {false, nil}} {
		b.is(b.configure(func(b *catalog.Bucket) { b.Compliance.LegalHold = c.hold }), nil)
		b.is(b.remove("key"), c.want)
	}
}

func TestWriteOnceBindsEveryWayToChangeAKey(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.actor = denying{policy.PutOverwriteObject}
	b.is(b.put("key", 1), nil)
	b.is(b.put("dir/other", 2), nil)
	b.is(b.put("key", 4), fault.Denied)
	b.is(b.between("dir/other", "key", (*catalog.Edit).Move), fault.Denied)
	b.is(b.amend("key", catalog.Amendment{}, func(v *record.Version) { v.Tags = record.Pairs{{Name: "a"}} }), fault.Denied)
	b.is(b.between("dir/other", "key", (*catalog.Edit).Exchange), fault.CrossDevice)
	b.is(b.between("key", "link", (*catalog.Edit).Link), fault.NotPermitted)
	b.holds(catalog.Usage{Objects: 2, Bytes: 3})
}

func TestAQuotaJudgesOnlyWhatAChangeAdds(t *testing.T) {
	for _, limits := range []catalog.Limits{{BucketBytes: 100}, {TenantBytes: 100}} {
		b := newBucket(t, record.Bucket{})
		b.limits = limits
		parts := func(bytes int64) error {
			return b.at("", func(e *catalog.Edit, _ *catalog.Place) error { return e.ChargeParts(bytes) })
		}
		b.is(b.put("a", 101), fault.Quota)
		b.is(b.put("a", 90), nil)
		b.is(parts(10), nil)
		b.is(b.put("b", 1), fault.Quota)
		b.is(parts(-10), nil)
		b.is(b.put("a", 100), nil)
		b.is(b.between("a", "link", (*catalog.Edit).Link), nil)
		b.is(b.remove("link"), nil)

		// Over a quota that has been lowered, one can still shrink, but a version that is kept frees nothing.
		b.limits = catalog.Limits{TenantBytes: limits.TenantBytes / 10, BucketBytes: limits.BucketBytes / 10}
		b.is(b.put("a", 50), nil)
		b.is(b.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningEnabled }), nil)
		b.is(b.put("a", 1), fault.Quota)
		b.is(b.remove("a"), nil)
		b.holds(catalog.Usage{Objects: 1, Bytes: 50})
	}
}

func TestHardLinksShareTheirBytesUntilOneKeyIsChanged(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.is(b.put("a", 10), nil)
	for _, name := range []string{"b", "c", "d"} {
		b.is(b.between("a", name, (*catalog.Edit).Link), nil)
	}
	b.holds(catalog.Usage{Objects: 4, Bytes: 10})
	b.is(b.put("b", 1), nil)
	b.is(b.amend("c", catalog.Amendment{ThisKeyOnly: true}, func(v *record.Version) { v.Tags = record.Pairs{{Name: "own"}} }), nil)
	b.is(b.amend("d", catalog.Amendment{}, func(v *record.Version) { v.Tags = record.Pairs{{Name: "shared"}} }), nil)
	b.holds(catalog.Usage{Objects: 4, Bytes: 21})
	if a, c := b.version("a", record.Current), b.version("c", record.Current); a.Links != 2 || a.Tags[0].Name != "shared" || c.Tags[0].Name != "own" {
		t.Errorf("the first name has %+v, and the one that left %+v", a, c)
	}
	b.is(b.remove("a"), nil)
	b.is(b.remove("d"), nil)
	b.holds(catalog.Usage{Objects: 2, Bytes: 11})
}

func TestTheObserverHearsOfEachChangeAndCanFailIt(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	var heard []string
	b.Catalog.Observe(func(_ *store.Tx, e catalog.Event) error {
		if e.Key == "refused" {
			return fault.Full
		}
		heard = append(heard, [...]string{catalog.CausePut: "put", catalog.CauseCopy: "copy", catalog.CauseDelete: "delete", catalog.CauseDeleteMarker: "mark"}[e.Cause]+" "+e.Key)
		return nil
	})
	b.is(b.put("a", 1), nil)
	b.is(b.configure(func(b *catalog.Bucket) { b.Settings[record.SettingNotification] = []byte("rules") }), nil)
	b.is(b.put("a", 2), nil)
	b.is(b.put("refused", 4), fault.Full)
	b.is(b.remove("absent"), nil)
	b.is(b.between("a", "b", (*catalog.Edit).Move), nil)
	b.is(b.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningEnabled }), nil)
	b.is(b.between("b", "c", (*catalog.Edit).Move), nil)
	if want := []string{"put a", "delete a", "copy b", "copy c", "mark b"}; !slices.Equal(heard, want) {
		t.Errorf("heard %q, want %q", heard, want)
	}
	b.holds(catalog.Usage{Objects: 2, Bytes: 4})
}

func TestBucketsComeAndGoByTheirRules(t *testing.T) {
	b := newBucket(t, record.Bucket{Versioning: record.VersioningEnabled})
	for _, name := range []string{"ab", strings.Repeat("a", 64), "Upper", "a_b", "-ab", "a..b", "a-.b", "10.0.0.1"} {
		b.is(b.create(name, record.Bucket{}), fault.InvalidBucketName)
	}
	b.limits.Buckets = 1
	b.is(b.create(b.name, record.Bucket{}), fault.BucketOwned)
	b.is(b.create("second", record.Bucket{}), fault.TooManyBuckets)
	b.is(b.configure(func(b *catalog.Bucket) { b.Versioning = record.Unversioned }), fault.BucketState)

	b.is(b.remove("only a marker"), nil)
	b.is(b.Catalog.UpdateNoWait(b.actor, b.name, (*catalog.Edit).DeleteBucket), fault.BucketNotEmpty)
	b.is(b.removeVersion("only a marker", b.version("only a marker", record.Current).ID(), false), nil)
	b.is(b.Catalog.UpdateNoWait(b.actor, b.name, (*catalog.Edit).DeleteBucket), nil)
	b.is(b.put("key", 1), fault.NoSuchBucket)
	b.is(b.create(b.name, record.Bucket{}), nil)
	b.is(b.put("key", 1), nil)
	if !b.version("key", record.Current).Null {
		t.Error("the new bucket has the versioning of the old one")
	}
}

func TestADamagedBucketHidesNoOtherAndIsNoted(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	key := append(table.Buckets.Key(), "broken"...)
	b.is(b.Store.UpdateNoWait(func(tx *store.Tx) error {
		tx.Put(key, []byte{0xff})
		defer tx.Delete(key)
		all, err := b.Catalog.Buckets(tx, "")
		if noted := b.Catalog.Damage.List(); len(all) != 1 || !slices.Equal(noted, []string{`the record of bucket "broken"`}) {
			t.Errorf("%d buckets are listed, and %q is noted", len(all), noted)
		}
		if _, err := b.Catalog.CreateBucket(tx, b.actor, "broken", record.Bucket{}); fault.CodeOf(err) != fault.Damaged {
			t.Errorf("taking its name: %v", err)
		}
		return err
	}), nil)
}
