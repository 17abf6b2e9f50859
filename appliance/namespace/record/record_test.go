package record_test

import (
	"bytes"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

func fullVersion() *record.Version {
	return &record.Version{
		Summary: record.Summary{
			Inode: 7, Written: 1e18, Null: true, Unpublished: true, Size: 99, Class: "COLD",
			ETag:     record.ETag{Sum: [16]byte{1, 2, 3}, Parts: 2},
			Checksum: checksum.Sum{Algorithm: checksum.CRC32, Type: checksum.Composite, Value: []byte{1, 2, 3, 4}, Parts: 2},
		},
		Content:    content.Hole(99),
		Encryption: record.Encryption{Cipher: record.CustomerKey, Verifier: []byte("verifier")},
		Headers:    record.Headers{ContentType: "a", ContentEncoding: "b", ContentLanguage: "c", ContentDisposition: "d", CacheControl: "e", Expires: "f", WebsiteRedirect: "g"},
		Metadata:   record.Pairs{{Name: "colour", Value: "\x00\xff"}},
		Tags:       record.Pairs{{Name: "k", Value: ""}},
		ACL:        record.ACL{{Grantee: record.GranteeTenant, Tenant: "1", Permission: record.FullControl}},
		Retention:  record.Retention{Mode: record.Compliance, Until: time.Date(2140, 1, 2, 3, 4, 5, 6e6, time.UTC)},
		LegalHold:  record.HoldOn,
		Upload:     5,
		Parts:      []record.PartInfo{{Number: 3, Size: 90, Checksum: []byte{9}}, {Number: 10000, Size: 9}},
		Attributes: record.Attributes{Mode: 0o100644, UID: 1, GID: 2, Device: 3, Accessed: math.MinInt64, Modified: math.MaxInt64, Changed: 4, Extended: record.Pairs{{Name: "x", Value: "y"}}},
		Links:      2, LastAccess: 8, Replication: record.Replica, Placement: "cold",
		Remote: record.Remote{Pool: "p", Key: "k", Secret: [32]byte{31: 1}, Only: true},
	}
}

func TestEveryRecordComesBackWholeAndNoShortenedOneDecodes(t *testing.T) {
	v := fullVersion()
	for i := range reflect.TypeFor[record.Version]().NumField() {
		if reflect.ValueOf(*v).Field(i).IsZero() {
			t.Errorf("the sample leaves out %s", reflect.TypeFor[record.Version]().Field(i).Name)
		}
	}
	bucket := record.Bucket{
		ID: 1, Revision: 2, UUID: [16]byte{3}, Tenant: "4", Created: 5, Region: "r", Versioning: record.VersioningSuspended,
		Lock:        record.ObjectLock{Enabled: true, Mode: record.Governance, Days: 6, Years: 7},
		Compliance:  record.LegacyCompliance{Enabled: true, RetentionMinutes: 8, LegalHold: true, AutoDelete: true},
		Consistency: record.ConsistencyAll, LastAccessTime: true, Encrypted: true, Tags: v.Tags,
		Ownership: record.BucketOwnerEnforced, PublicAccess: record.PublicAccessSet,
	}
	directory := &record.Directory{ID: 1, Parent: 2, Name: "d/", Children: 5, Subdirectories: 4, Listed: 3, Attributes: v.Attributes}
	upload := &record.Upload{ID: 1, Initiator: record.Initiator{Tenant: "2", Principal: "arn"}, Template: *v}
	part := &record.Part{Number: 1, Written: 2, ETag: v.ETag, Checksum: checksum.Sum{Algorithm: checksum.SHA1, Value: []byte{3}}, Content: v.Content}

	roundTrip(t, v, v.Append(nil), record.DecodeVersion)
	roundTrip(t, bucket, bucket.Encode(), record.DecodeBucket)
	roundTrip(t, directory, directory.Encode(), func(raw []byte) (*record.Directory, error) { return record.DecodeDirectory(1, raw) })
	roundTrip(t, upload, upload.Encode(), record.DecodeUpload)
	roundTrip(t, part, part.Encode(), record.DecodePart)
}

func roundTrip[T any](t *testing.T, want T, raw []byte, decode func([]byte) (T, error)) {
	t.Helper()
	if got, err := decode(raw); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded %+v, %v\nwant %+v", got, err, want)
	}
	for n := range raw {
		if _, err := decode(raw[:n]); err == nil {
			t.Errorf("the first %d of a %T's %d bytes decode", n, want, len(raw))
		}
	}
}

func TestVersionIDsHaveOneSpelling(t *testing.T) {
	for _, id := range []record.VersionID{record.NullVersion, 2, 1e18, math.MaxInt64} {
		if got, ok := record.ParseVersionID(id.String()); !ok || got != id {
			t.Errorf("%s parses as %d, %v", id, got, ok)
		}
	}
	for _, text := range []string{"", "2", "0000000000000000", "0000000000000001", "ffffffffffffffff", "NULL"} {
		if _, ok := record.ParseVersionID(text); ok {
			t.Errorf("%q is taken for a version id", text)
		}
	}
}

func FuzzDecodeVersion(f *testing.F) {
	f.Add(fullVersion().Append(nil))
	f.Add(new(record.Version).Append(nil))
	f.Fuzz(func(t *testing.T, raw []byte) {
		v, err := record.DecodeVersion(raw)
		if err != nil {
			return
		}
		first := v.Append(nil)
		again, err := record.DecodeVersion(first)
		if err != nil || !bytes.Equal(again.Append(nil), first) {
			t.Fatalf("%x changes when it is stored again: %v", raw, err)
		}
	})
}
