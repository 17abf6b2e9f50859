package scanner_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// world is a core with one bucket, and a clock that the test moves.
type world struct {
	*assembly.Parts
	t       testing.TB
	pool    *enginetest.Pool
	scanner *scanner.Scanner
	days    atomic.Int64
	onClock atomic.Pointer[func()] // called once, when the clock is next read
}

func newWorld(t testing.TB, seed uint64, bucket record.Bucket) *world {
	w := &world{t: t, pool: enginetest.Format(t, enginetest.Options{Seed: seed})}
	w.open()
	_, err := w.Objects.CreateBucket(call(""), bucket)
	w.must(err)
	return w
}

func (w *world) open() {
	w.Parts = coretest.Open(w.t, w.pool, assembly.Config{Now: func() time.Time {
		if hook := w.onClock.Swap(nil); hook != nil {
			(*hook)()
		}
		return time.Date(2030, 1, 1+int(w.days.Load()), 12, 0, 0, 0, time.UTC)
	}})
	w.scanner = scanner.New(scanner.Config{
		Catalog: w.Catalog, Objects: w.Objects, Clouds: w.Clouds, Activity: w.Objects.Activity, Log: slog.New(slog.DiscardHandler),
	})
}

func call(key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Bucket: "bucket", Key: key}
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) put(key string, data []byte, template record.Version) error {
	_, err := w.Objects.Put(w.t.Context(), call(key), &objects.Write{Template: template}, objects.Body{Reader: bytes.NewReader(data), Size: int64(len(data))})
	return err
}

func (w *world) putAll(keys ...string) {
	for _, key := range keys {
		w.must(w.put(key, []byte(key), record.Version{}))
	}
}

func (w *world) setLifecycle(rule string) {
	w.must(w.Objects.Configure(call(""), func(b *catalog.Bucket) error {
		b.Settings[record.SettingLifecycle] = []byte("<LifecycleConfiguration><Rule><Status>Enabled</Status>" + rule + "</Rule></LifecycleConfiguration>")
		return nil
	}))
}

func (w *world) setRules(rules ...ilm.Rule) {
	policy := ilm.Default()
	policy.Rules = rules
	w.Protection.SetPolicy(policy)
}

// expect scans on a day, and compares what is left: each version's key, with "!" for a delete marker.
func (w *world) expect(day int64, want ...string) {
	w.t.Helper()
	w.days.Store(day)
	w.must(w.scanner.Scan(w.t.Context()))
	page, err := w.Objects.ListVersions(call(""), objects.Listing{Max: objects.MaxPage})
	w.must(err)
	var got []string
	for _, item := range page.Items {
		got = append(got, item.Key)
		if item.DeleteMarker {
			got[len(got)-1] += "!"
		}
	}
	if !slices.Equal(got, want) {
		w.t.Fatalf("day %d: %q, want %q", day, got, want)
	}
}

func TestAKeysHistoryAgesAwayButNoLockedVersionDoes(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{Lock: record.ObjectLock{Enabled: true}})
	w.setLifecycle("<Expiration><Days>10</Days></Expiration><NoncurrentVersionExpiration><NoncurrentDays>2</NoncurrentDays></NoncurrentVersionExpiration>")
	w.must(w.put("held", nil, record.Version{LegalHold: record.HoldOn}))
	w.must(w.put("kept", nil, record.Version{Retention: record.Retention{Mode: record.Governance, Until: time.Date(2030, 2, 1, 0, 0, 0, 0, time.UTC)}}))
	w.putAll("a", "a")
	w.expect(2, "a", "a", "held", "kept")
	w.expect(3, "a", "held", "kept")
	w.expect(11, "a!", "a", "held!", "held", "kept!", "kept")
	w.expect(14, "a!", "held!", "held", "kept!", "kept")
	w.expect(22, "held!", "held", "kept!", "kept")
	w.expect(31, "held!", "held", "kept!")
}

func TestTheNewestNoncurrentVersionsAreSparedAcrossPages(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{Versioning: record.VersioningEnabled})
	w.setLifecycle("<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>")
	w.putAll(slices.Repeat([]string{"a"}, 510)...)
	w.putAll("b", "b", "b", "b", "b")
	w.expect(2, "a", "a", "a", "b", "b", "b")
}

func TestAnObjectThatChangedSinceTheScanSawItIsLeftAlone(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	w.setLifecycle("<Filter><Tag><Key>k</Key><Value/></Tag></Filter><Expiration><Days>1</Days></Expiration>")
	doomed := record.Version{Tags: record.Pairs{{Name: "k"}}}
	for _, key := range []string{"overwritten", "untagged", "untouched"} {
		w.must(w.put(key, nil, doomed))
	}
	// The scan reads the clock between reading a page and acting on it.
	w.onClock.Store(new(func() {
		w.must(w.put("overwritten", nil, doomed))
		_, err := w.Objects.Amend(call("untagged"), false, func(_ *catalog.Bucket, v *record.Version) error {
			v.Tags = nil
			return nil
		})
		w.must(err)
	}))
	w.expect(5, "overwritten", "untagged")
}

func TestILMDeletesOnlyWhatNoLifecycleGovernsAndBringsNoOldVersionBack(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{Versioning: record.VersioningEnabled})
	w.setLifecycle("<Prefix>governed</Prefix><Expiration><Days>100</Days></Expiration>")
	w.setRules(ilm.Rule{Name: "short", Filter: ilm.Filter{MinSize: 1}, Steps: []ilm.Step{{Day: 3, Delete: true}}})
	w.must(w.put("layered", nil, record.Version{}))
	w.putAll("alone", "governed", "layered")
	w.expect(2, "alone", "governed", "layered", "layered")
	w.expect(4, "governed", "layered!", "layered")
}

func TestILMDeletesNothingThatALifecycleRulesFilterMatches(t *testing.T) {
	for _, action := range []string{
		"<Expiration><Days>100</Days></Expiration>",
		"<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>",
		"<NoncurrentVersionExpiration><NoncurrentDays>100</NoncurrentDays></NoncurrentVersionExpiration>",
		"<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>",
		"<Transition><Days>1</Days><StorageClass>COLD</StorageClass></Transition>",
	} {
		w := newWorld(t, 0, record.Bucket{Versioning: record.VersioningEnabled})
		w.setLifecycle("<Prefix>docs/</Prefix>" + action + "</Rule><Rule><Status>Disabled</Status><Prefix>video/</Prefix>" + action)
		w.setRules(ilm.Rule{Name: "short", Steps: []ilm.Step{{Day: 3, Delete: true}}})
		w.putAll("docs/a", "docs/a", "other", "video/b")
		w.expect(50, "docs/a", "docs/a")
	}
}

func TestOldUploadsAndCompliantObjectsGoByThemselves(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{Compliance: record.LegacyCompliance{Enabled: true, RetentionMinutes: 20 * 24 * 60, AutoDelete: true}})
	w.putAll("a")
	_, err := w.Objects.CreateUpload(call("upload"), new(objects.Write))
	w.must(err)
	for _, c := range []struct{ day, uploads int }{{15, 1}, {16, 0}} {
		w.expect(int64(c.day), "a")
		if page, err := w.Objects.ListUploads(call(""), objects.Listing{Max: 9}); err != nil || len(page.Items) != c.uploads {
			t.Errorf("day %d: %d uploads, %v", c.day, len(page.Items), err)
		}
	}
	w.expect(20)
}

// placed reports whether a key has the bytes, all in a placement.
func (w *world) placed(key string, data []byte, placement chunks.Placement) bool {
	w.t.Helper()
	o, err := w.Objects.Open(call(key), nil)
	w.must(err)
	defer o.Close()
	var got bytes.Buffer
	w.must(o.Send(w.t.Context(), &got, 0, o.Version.Size))
	if !bytes.Equal(got.Bytes(), data) {
		w.t.Fatalf("%s has other bytes", key)
	}
	var ids []chunks.ID
	w.must(w.Store.View(func(tx *store.Tx) error {
		return w.Content.EachChunk(tx, o.Version.Content, func(id chunks.ID) error {
			ids = append(ids, id)
			return nil
		})
	}))
	return !slices.ContainsFunc(ids, func(id chunks.ID) bool {
		c, err := w.Chunks.Open(w.t.Context(), id)
		return err != nil || !w.Chunks.Placed(c, placement)
	})
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func placing(prefix string, day int64, p chunks.Placement) ilm.Rule {
	return ilm.Rule{Name: prefix, Filter: ilm.Filter{Prefix: prefix}, Steps: []ilm.Step{{Day: day, Placement: ilm.Placement{Placement: p}}}}
}

func TestAMoveLeavesACopyItsOwnProtectionAndEndsWithItsRule(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	data, bare := noise(300_000), chunks.Placement{Data: 1}
	w.must(w.put("precious", data, record.Version{}))
	source, err := w.Objects.Open(call("precious"), nil)
	w.must(err)
	_, err = w.Objects.Copy(t.Context(), call("scratch"), new(objects.Write), source, checksum.None)
	source.Close()
	w.must(err)

	w.setRules(placing("scratch", 1, bare))
	w.expect(1, "precious", "scratch")
	if !w.placed("scratch", data, bare) || !w.placed("precious", data, chunks.Placement{}) {
		t.Error("the two copies don't each have their own placement")
	}
	w.setRules()
	w.expect(2, "precious", "scratch")
	if !w.placed("scratch", data, chunks.Placement{}) {
		t.Error("without its rule the copy stays unprotected")
	}
}

func TestAMoveSurvivesAPowerCutAtAnyPoint(t *testing.T) {
	data, wanted := noise(200_000), chunks.Placement{Data: 2, Parity: 3}
	for cut := 0; ; cut += 2 {
		w := newWorld(t, uint64(cut), record.Bucket{})
		w.must(w.put("key", data, record.Version{}))
		w.setRules(placing("", 0, wanted))
		w.pool.Machine.CutPowerAfter(cut)
		finished := errors.Join(w.scanner.Scan(t.Context()), w.Store.Sync()) == nil
		w.pool.Machine.CutPower()
		_ = w.Close() // it can write nothing more, and says so
		w.pool.Machine.Crash()

		w.open()
		if moved := w.placed("key", data, wanted); !moved && (finished || !w.placed("key", data, chunks.Placement{})) {
			t.Fatalf("after a cut at request %d the object is in neither placement, or has gone back", cut)
		}
		w.must(errors.Join(w.Content.Reap(t.Context()), w.Check(t.Context()), w.Close()))
		if finished {
			return
		}
	}
}

// readerFunc lets a test act while a body is being read.
type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestAnAppendIsNotRefusedBecauseItsObjectMovedMeanwhile(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	data, wanted := noise(100_000), chunks.Placement{Data: 2, Parity: 3}
	w.must(w.put("log", data, record.Version{}))
	w.setRules(placing("", 0, wanted))
	tail := readerFunc(func(p []byte) (int, error) {
		w.expect(0, "log")
		return copy(p, "!"), io.EOF
	})
	_, err := w.Objects.Append(t.Context(), call("log"), new(objects.Write), int64(len(data)), objects.Body{Reader: tail, Size: 1})
	w.must(err)
	w.expect(0, "log")
	if !w.placed("log", append(data, '!'), wanted) {
		t.Error("the longer object was not placed")
	}
}

func TestIngestBehavioursDifferWhenThePlacementLacksDrives(t *testing.T) {
	w := newWorld(t, 0, record.Bucket{})
	data, possible, impossible := noise(100_000), chunks.Placement{Data: 1, Parity: 3}, chunks.Placement{Data: 5, Parity: 2}
	for _, c := range []struct {
		ingest       ilm.Ingest
		wanted, gets chunks.Placement
		refused      bool
	}{
		{ingest: ilm.Strict, wanted: possible, gets: possible},
		{ingest: ilm.Strict, wanted: impossible, refused: true},
		{ingest: ilm.Balanced, wanted: possible, gets: possible},
		{ingest: ilm.Balanced, wanted: impossible},
		{ingest: ilm.DualCommit, wanted: possible},
	} {
		rule := placing("", 0, c.wanted)
		rule.Ingest = c.ingest
		w.setRules(rule)
		err := w.put("key", data, record.Version{Summary: record.Summary{Class: record.ReducedRedundancy}})
		if c.refused && fault.CodeOf(err) != fault.Unavailable || !c.refused && (err != nil || !w.placed("key", data, c.gets)) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

// losingDrives is a body during which two drives fail.
type losingDrives struct {
	*bytes.Reader
	w *world
}

func (l losingDrives) Read(p []byte) (int, error) {
	for _, d := range l.w.Pool.Drives()[:2] {
		l.w.Pool.Fault(d.ID(), errors.New("it was pulled"))
	}
	return l.Reader.Read(p)
}

func TestOnlyAStrictUploadFailsWhenItsPlacementLosesDrives(t *testing.T) {
	for _, ingest := range []ilm.Ingest{ilm.Balanced, ilm.Strict} {
		w, data := newWorld(t, 0, record.Bucket{}), noise(100_000)
		rule := placing("", 0, chunks.Placement{Data: 1, Parity: 4})
		rule.Ingest = ingest
		w.setRules(rule)
		body := objects.Body{Reader: losingDrives{bytes.NewReader(data), w}, Size: int64(len(data))}
		_, err := w.Objects.Put(t.Context(), call("key"), &objects.Write{}, body)
		if ingest == ilm.Strict && fault.CodeOf(err) != fault.Unavailable || ingest == ilm.Balanced && (err != nil || !w.placed("key", data, chunks.Placement{})) {
			t.Errorf("%v: %v", ingest, err)
		}
	}
}

func BenchmarkScan(b *testing.B) {
	const versions = 100_000
	w := newWorld(b, 0, record.Bucket{})
	w.setLifecycle("<Expiration><Days>100</Days></Expiration>")
	for i := range versions {
		w.must(w.Catalog.UpdateNoWait(coretest.Root{}, "bucket", func(e *catalog.Edit) error {
			p, err := catalog.Find(e.Tx, e.Bucket, fmt.Sprintf("%d/%d", i/1000, i))
			if err != nil {
				return err
			}
			return e.Publish(p, new(record.Version), catalog.CausePut)
		}))
	}
	for b.Loop() {
		w.must(w.scanner.Scan(b.Context()))
	}
	b.ReportMetric(float64(b.N*versions)/b.Elapsed().Seconds(), "versions/s")
}
