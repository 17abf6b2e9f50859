package scanner_test

import (
	"errors"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

func deleting(day int64, filter ilm.Filter) ilm.Rule {
	return ilm.Rule{Name: "short", Filter: filter, Steps: []ilm.Step{{Day: day, Delete: true}}}
}

func (w *world) configure(change func(*catalog.Bucket)) {
	w.must(w.Objects.Configure(call(""), func(b *catalog.Bucket) error {
		change(b)
		return nil
	}))
}

// removeNewest removes the bucket's first versions for good, but for the first skip of them.
func (w *world) removeNewest(skip, count int) {
	page, err := w.Objects.ListVersions(call(""), objects.Listing{Max: skip + count})
	w.must(err)
	for _, item := range page.Items[skip:] {
		c := call(item.Key)
		c.Version = item.ID()
		_, err := w.Objects.Delete(c, objects.Condition{}, false)
		w.must(err)
	}
}

func (w *world) link(from, to string) {
	w.must(w.Catalog.Update(coretest.Root{}, "bucket", func(e *catalog.Edit) error {
		source, err := catalog.Find(e.Tx, e.Bucket, from)
		if err != nil {
			return err
		}
		target, err := catalog.Find(e.Tx, e.Bucket, to)
		if err != nil {
			return err
		}
		return e.Link(source, target)
	}))
}

func (w *world) stat(key string) *record.Version {
	o, err := w.Objects.Stat(call(key))
	w.must(err)
	return o.Version
}

func TestILMsDeleteMarkerSparesAnOlderNullVersion(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	w.must(w.put("a", nil, record.Version{}))
	w.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningEnabled })
	w.putAll("a")
	w.must(w.put("b", nil, record.Version{}))
	w.configure(func(b *catalog.Bucket) { b.Versioning = record.VersioningSuspended })
	w.putAll("b")
	w.setRules(deleting(1, ilm.Filter{MinSize: 1}))
	w.expect(2, "a!", "a", "b!", "b")
}

func TestAVersionThatHasBecomeOneOfTheNewestIsSpared(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{Versioning: record.VersioningEnabled})
	w.setLifecycle("<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>")
	w.putAll("a", "a", "a", "a", "a")
	w.onClock.Store(new(func() { w.removeNewest(1, 1) }))
	w.expect(5, "a", "a", "a")
}

func TestAVersionThatWasCurrentAgainStartsAgingAgain(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{Versioning: record.VersioningEnabled})
	w.setLifecycle("<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>")
	w.putAll("a", "a")
	w.onClock.Store(new(func() {
		w.removeNewest(0, 1)
		w.putAll("a")
	}))
	w.expect(5, "a", "a")
	w.expect(7, "a")
}

func TestOneNameOfALinkedFileCantLowerAnothersProtection(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	data, bare := noise(100_000), chunks.Placement{Data: 1}
	w.must(w.put("precious", data, record.Version{}))
	w.link("precious", "scratch")
	w.setRules(placing("scratch", 0, bare))
	w.expect(1, "precious", "scratch")
	if !w.placed("precious", data, chunks.Placement{}) {
		t.Error("the file has followed the rule of its other name")
	}
	w.setRules(placing("", 0, bare))
	w.expect(2, "precious", "scratch")
	if !w.placed("precious", data, bare) {
		t.Error("the file hasn't followed a rule that holds for all its names")
	}
}

func TestTaggingAFileThatOnceHadLinksKeepsItsInode(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	w.putAll("b")
	w.link("b", "a")
	w.removeNewest(0, 1)
	before := w.stat("b").Inode
	_, err := w.Objects.Amend(call("b"), false, func(_ *catalog.Bucket, v *record.Version) error {
		v.Tags = record.Pairs{{Name: "k"}}
		return nil
	})
	w.must(err)
	if w.stat("b").Inode != before {
		t.Error("its writers have lost the file")
	}
}

func TestNothingExpiresWhileItWaitsForTheMirror(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	w.setLifecycle("<Expiration><Days>1</Days></Expiration>")
	w.configure(func(b *catalog.Bucket) {
		b.Settings[record.SettingReplication] = []byte("<ReplicationConfiguration><Rule><Prefix>m</Prefix><Status>Enabled</Status>" +
			"<Destination><Bucket>urn:a:s3:::b</Bucket></Destination></Rule></ReplicationConfiguration>")
	})
	w.putAll("mirrored", "moved", "plain")
	_, err := w.Objects.Rename(call("renamed"), "moved", objects.Condition{}, objects.Condition{})
	w.must(err)
	if w.stat("renamed").Replication != record.NotMirrored {
		t.Error("a key that no rule mirrors is pending")
	}
	w.expect(5, "mirrored")
	w.configure(func(b *catalog.Bucket) { b.Settings[record.SettingReplication] = nil })
	w.expect(6)
}

func TestLossesCountATenantThatReturnsAndNoneThatIsAway(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	w.putAll("a")
	w.setRules(deleting(9, ilm.Filter{}))
	sooner := ilm.Default()
	sooner.Rules = []ilm.Rule{deleting(1, ilm.Filter{})}
	for _, c := range []struct {
		before, after bool // the tenant is there
		next          *ilm.Policy
		losses        int
	}{{true, true, sooner, 1}, {true, false, sooner, 0}, {false, false, sooner, 0}, {true, true, w.Objects.Policy(), 0}, {false, true, w.Objects.Policy(), 1}} {
		w.scanner.Removed = func(record.TenantID) bool { return !c.before }
		losses, err := w.scanner.Losses(t.Context(), c.next, func(record.TenantID) bool { return c.after })
		if err != nil || len(losses) != c.losses {
			t.Errorf("%+v: %+v, %v", c, losses, err)
		}
	}
}

func TestAFileThatIsBeingWrittenDoesNotExpire(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	w.setLifecycle("<Expiration><Days>1</Days></Expiration>")
	w.putAll("idle", "log")
	tenants, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "main"}}})
	w.must(err)
	service, err := files.New(files.Config{
		Catalog: w.Catalog, Protection: w.Protection, Identities: identity.NewRegistry(tenants, time.Now), Log: w.scanner.Log,
		Space: func() (int64, int64) { return 1 << 40, 1 << 40 },
	})
	w.must(err)
	mount, err := service.Attach("test", files.Scope{Tenant: coretest.Tenant, Bucket: "bucket"}, noKernel{})
	w.must(err)
	attr, err := mount.Lookup(mount.Root(), "log")
	w.must(err)
	log, err := mount.Open(attr.Inode, files.OpenOptions{Write: true})
	w.must(err)
	w.days.Store(5)
	w.must(errors.Join(log.WriteAt([]byte("today"), 3, files.WriteOptions{}), service.SaveDrafts()))
	w.expect(5, "log")
	w.must(errors.Join(log.Flush(), log.Close(), mount.Close()))
	w.expect(6, "log")
	w.expect(7)
}

type noKernel struct{}

func (noKernel) Drop([]files.Notice) []files.Notice { return nil }
