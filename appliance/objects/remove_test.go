package objects_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func TestAFullPoolTakesOnlyMarkersThatHideAnObject(t *testing.T) {
	core := coretest.Open(t, enginetest.Format(t, enginetest.Options{DriveSize: 20 << 20}), assembly.Config{})
	b := &bucket{core.Objects, t, core}
	_, err := b.CreateBucket(call(""), record.Bucket{Versioning: record.VersioningEnabled})
	b.must(err)
	kept := b.put("kept", "data")
	for size := 1 << 20; size >= 32<<10; {
		if _, err := b.Put(t.Context(), call("filler"), new(objects.Write), body(noise(size))); err != nil {
			b.fails(err, fault.Full)
			size /= 2
		}
	}
	deleteMany := func(removals ...objects.Removal) []objects.Removal {
		_, err := b.DeleteMany(call(""), removals, false)
		b.must(err)
		return removals
	}
	absent := func(i int) objects.Removal { return objects.Removal{Key: fmt.Sprintf("%01000d", i)} }
	for i := 0; deleteMany(absent(i))[0].Err == nil; i++ {
		if i == 5000 {
			t.Fatal("a full pool takes markers without end")
		}
	}

	outcomes := deleteMany(absent(-1), objects.Removal{Key: "kept"}, absent(-2), objects.Removal{Key: "kept", Version: kept.ID()})
	b.fails(outcomes[0].Err, fault.Full)
	b.must(outcomes[1].Err)
	b.fails(outcomes[2].Err, fault.Full)
	b.must(outcomes[3].Err)
	if !outcomes[1].Result.DeleteMarker || outcomes[3].Result.ID() != kept.ID() {
		t.Fatalf("got %+v", outcomes)
	}
}

func TestADamagedPartIsNamedAndStopsNoOther(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	id := b.upload("key", make([][]byte, 70)...).Upload
	key := binary.BigEndian.AppendUint16(table.Parts.Key(uint64(id)), 3)
	replace := func(value []byte) (old []byte) {
		b.must(b.core.Store.Update(func(tx *store.Tx) error {
			stored, err := tx.Get(key)
			old = append(old[:0], stored...)
			tx.Put(key, value)
			return err
		}))
		return old
	}
	sound := replace([]byte{0xFF})
	b.must(b.AbortUpload(call("key"), id))
	b.fails(b.Sweep(t.Context()), fault.Damaged)
	if left := b.rows(table.Parts); left != 1 {
		t.Errorf("%d parts are left", left)
	}
	if err := b.core.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "part 3 of upload "+objects.FormatUploadID(id)) {
		t.Errorf("the check says %v", err)
	}

	replace(sound)
	b.must(b.Sweep(t.Context()))
	if left := b.rows(table.Parts) + b.rows(table.DeadUploads); left != 0 {
		t.Errorf("%d rows are left", left)
	}
}
