package objects_test

import (
	"bytes"
	"crypto/md5"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func TestExactlyOneOfRacingCreatesWins(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	var won, lost atomic.Int32
	var racers sync.WaitGroup
	for range 16 {
		racers.Go(func() {
			_, err := b.Put(t.Context(), call("key"), &objects.Write{If: objects.Condition{NoneMatch: "*"}}, body(noise(50_000)))
			if err == nil {
				won.Add(1)
			} else if errors.Is(err, fault.Precondition) {
				lost.Add(1)
			}
		})
	}
	racers.Wait()
	if won.Load() != 1 || lost.Load() != 15 {
		t.Errorf("%d won and %d lost", won.Load(), lost.Load())
	}
}

func TestABodyThatFailsItsChecksLeavesTheOldObject(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.put("key", "old")
	wrongMD5, wrongCRC := body(noise(300_000)), body(noise(300_000))
	wrongMD5.MD5 = make([]byte, md5.Size)
	wrongCRC.Algorithm, wrongCRC.Expected = checksum.CRC32, func() ([]byte, error) { return make([]byte, 4), nil }
	for _, bad := range []objects.Body{wrongMD5, wrongCRC} {
		_, err := b.Put(t.Context(), call("key"), new(objects.Write), bad)
		b.fails(err, fault.BadDigest)
	}
	if got := b.read(call("key")); got != "old" {
		t.Errorf("the key holds %d bytes", len(got))
	}
}

func TestALargeBodyIsNotReadForAWriteThatMustFail(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	b.put("key", "old")
	unread := objects.Body{Reader: iotest.ErrReader(errors.New("the body was read")), Size: 1 << 30}
	_, err := b.Put(t.Context(), call("key"), &objects.Write{If: objects.Condition{NoneMatch: "*"}}, unread)
	b.fails(err, fault.Precondition)
	_, err = b.Put(t.Context(), call(strings.Repeat("k", objects.MaxKeySize+1)), new(objects.Write), unread)
	b.fails(err, fault.NameTooLong)
}

func TestAnOpenObjectOutlivesItsKey(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	data := noise(400_000)
	b.put("key", string(data))
	o, err := b.Open(call("key"), nil)
	b.must(err)
	defer o.Close()
	_, err = b.Delete(call("key"), objects.Condition{}, false)
	b.must(err)
	b.put("other", string(noise(400_001)))
	var got bytes.Buffer
	b.must(o.Send(t.Context(), &got, 0, o.Version.Size))
	if !bytes.Equal(got.Bytes(), data) {
		t.Error("the bytes changed under the reader")
	}
}

func TestACopySharesBytesUnlessTheKeyChanges(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	data := noise(300_000)
	original := b.put("source", string(data))
	source, err := b.Open(call("source"), nil)
	b.must(err)
	defer source.Close()

	shared, err := b.Copy(t.Context(), call("shared"), new(objects.Write), source, checksum.CRC32)
	b.must(err)
	crc := crc32.NewIEEE()
	crc.Write(data)
	if v := shared.Version; !v.Content.Equal(original.Content) || v.ETag != original.ETag || !bytes.Equal(v.Checksum.Value, crc.Sum(nil)) {
		t.Errorf("the copy is %+v", v.Summary)
	}

	key := &keyring.Key{1}
	sealed, err := b.Copy(t.Context(), call("sealed"), &objects.Write{Encryption: objects.Encryption{Customer: key}}, source, checksum.None)
	b.must(err)
	if sealed.Version.Content.Equal(original.Content) || sealed.Version.ETag == original.ETag {
		t.Error("the copy under a customer's key shares the plain bytes or shows their MD5")
	}
	b.fails(sealed.CheckKey(nil), fault.KeyRequired)
	b.fails(sealed.CheckKey(&keyring.Key{2}), fault.KeyMismatch)
	b.must(sealed.CheckKey(key))
}

func TestAppendsExtendOnlyAtTheEnd(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	var whole []byte
	for _, size := range []int{10, 100_000, 1} {
		piece := body(noise(size))
		piece.Algorithm = checksum.CRC32
		o, err := b.Append(t.Context(), call("log"), new(objects.Write), int64(len(whole)), piece)
		b.must(err)
		whole = append(whole, noise(size)...)
		crc := crc32.NewIEEE()
		crc.Write(whole)
		if !bytes.Equal(o.Version.Checksum.Value, crc.Sum(nil)) {
			t.Errorf("after %d bytes the checksum is %s", len(whole), o.Version.Checksum)
		}
	}
	_, err := b.Append(t.Context(), call("log"), new(objects.Write), 10, body([]byte("x")))
	b.fails(err, fault.InvalidOffset)
	if b.read(call("log")) != string(whole) {
		t.Error("the object isn't its pieces")
	}
}

func TestALockGuardsOneVersion(t *testing.T) {
	b := newBucket(t, record.Bucket{Lock: record.ObjectLock{Enabled: true, Mode: record.Compliance, Days: 1}})
	locked := versionCall("key", b.put("key", "kept").ID())
	b.put("key", "newer")
	removals := []objects.Removal{{Key: "key", Version: locked.Version}, {Key: "key"}}
	_, err := b.DeleteMany(call(""), removals, true)
	b.must(err)
	b.fails(removals[0].Err, fault.Locked)
	if removals[1].Err != nil || !removals[1].Result.DeleteMarker {
		t.Errorf("the delete without a version gave %+v", removals[1])
	}
	_, err = b.Amend(locked, true, func(_ *catalog.Bucket, v *record.Version) error {
		v.Retention.Until = v.Retention.Until.Add(-time.Hour)
		return nil
	})
	b.fails(err, fault.Locked)
	if b.read(locked) != "kept" {
		t.Error("the locked version changed")
	}
}

func (b *bucket) upload(key string, parts ...[]byte) *objects.Completion {
	b.t.Helper()
	o, err := b.CreateUpload(call(key), &objects.Write{Template: record.Version{Summary: record.Summary{Checksum: checksum.Sum{Algorithm: checksum.CRC64NVME}}}})
	b.must(err)
	how := &objects.Completion{Upload: o.Version.Upload}
	for i, data := range parts {
		p, err := b.PutPart(b.t.Context(), call(key), objects.PartName{Upload: how.Upload, Number: i + 1}, body(data))
		b.must(err)
		how.Parts = append(how.Parts, objects.ChosenPart{Number: p.Number, ETag: p.ETag.String()})
	}
	return how
}

func TestCompletingTwiceGivesOneVersionWithTheWholeChecksum(t *testing.T) {
	b := newBucket(t, record.Bucket{Versioning: record.VersioningEnabled})
	first, last := bytes.Repeat([]byte("part"), objects.MinPartSize/4), noise(70_000)
	how := b.upload("key", first, []byte("left out"), last)
	_, err := b.CompleteUpload(t.Context(), call("key"), how)
	b.fails(err, fault.PartTooSmall)

	how.Parts = append(how.Parts[:1], how.Parts[2])
	once, err := b.CompleteUpload(t.Context(), call("key"), how)
	b.must(err)
	twice, err := b.CompleteUpload(t.Context(), call("key"), how)
	b.must(err)
	whole := append(first, last...)
	crc := checksum.CRC64NVME.New()
	crc.Write(whole)
	if once.Version.ID() != twice.Version.ID() || !bytes.Equal(twice.Version.Checksum.Value, crc.Sum(nil)) {
		t.Errorf("first %+v, then %+v", once.Version.Summary, twice.Version.Summary)
	}
	b.must(b.Sweep(t.Context()))
	if got := b.usage(); got != (catalog.Usage{Objects: 1, Bytes: int64(len(whole))}) || b.read(call("key")) != string(whole) {
		t.Errorf("the usage is %+v, or the bytes differ", got)
	}
}

func TestEndedUploadsLeaveNoParts(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	aborted := b.upload("aborted", noise(100_000))
	b.upload("orphaned", make([][]byte, 70)...)
	b.must(b.AbortUpload(call("aborted"), aborted.Upload))
	_, err := b.PutPart(t.Context(), call("aborted"), objects.PartName{Upload: aborted.Upload, Number: 2}, body(noise(9)))
	b.fails(err, fault.NoSuchUpload)
	b.must(b.DeleteBucket(call("")))
	b.must(b.Sweep(t.Context()))
	if left := b.rows(table.Uploads) + b.rows(table.Parts) + b.rows(table.DeadUploads); left != 0 {
		t.Errorf("%d rows are left", left)
	}
}

func (b *bucket) rows(t table.Table) (n int) {
	b.must(b.core.Store.View(func(tx *store.Tx) error {
		cursor := tx.Scan(t.Key(), table.End(t.Key()))
		defer cursor.Close()
		for n = 0; cursor.Next(); n++ {
		}
		return cursor.Err()
	}))
	return n
}

func TestS3CantTurnAFileIntoWhatItMayNotBe(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	for mode, want := range map[uint32]uint32{0o100640: 0o100640, 0o106750: 0o100750, 0o120777: 0, 0o010644: 0} {
		_, err := b.Put(t.Context(), call("file"), &objects.Write{Template: record.Version{Attributes: record.Attributes{Mode: mode}}}, body(nil))
		b.must(err)
		o, err := b.Append(t.Context(), call("file"), new(objects.Write), 0, body([]byte("more")))
		b.must(err)
		if o.Version.Attributes.Mode != want {
			t.Errorf("an append turns the mode %o into %o", mode, o.Version.Attributes.Mode)
		}
	}
	for from, to := range map[string]string{"directory/": "other", "file": "other/"} {
		_, err := b.Put(t.Context(), call(from), &objects.Write{Template: record.Version{Attributes: record.Attributes{Mode: 0o755}}}, body(nil))
		b.must(err)
		_, err = b.Rename(call(to), from, objects.Condition{}, objects.Condition{})
		b.fails(err, fault.InvalidRequest)
	}
}

// mirror is another server's mirror.
type mirror struct{ coretest.Root }

func (mirror) Origin() catalog.Origin { return catalog.Origin{Tenant: coretest.Tenant, Replica: true} }

func TestAMirrorCantChangeABucketWithLegacyCompliance(t *testing.T) {
	b := newBucket(t, record.Bucket{Compliance: record.LegacyCompliance{Enabled: true}})
	b.put("old", "text")
	c := call("new")
	c.Actor = mirror{}
	_, err := b.Put(t.Context(), c, new(objects.Write), body([]byte("text")))
	b.fails(err, fault.Denied)
	_, err = b.CreateUpload(c, new(objects.Write))
	b.fails(err, fault.Denied)
	_, err = b.Rename(c, "old", objects.Condition{}, objects.Condition{})
	b.fails(err, fault.Denied)
	c.Key = "old"
	_, err = b.Delete(c, objects.Condition{}, false)
	b.fails(err, fault.Denied)
	if b.usage().Objects != 1 {
		t.Errorf("the bucket holds %+v", b.usage())
	}
}
