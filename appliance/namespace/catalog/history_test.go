package catalog_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// row is a version or a delete marker, as the model knows it.
type row struct {
	key    string
	id     record.VersionID
	size   int64
	marker bool
}

// histories is S3's versioning in its simplest form. Each key's rows are newest first.
type histories struct {
	*bucket
	versioning record.Versioning
	rows       map[string][]row
}

func (h *histories) drop(key string, id record.VersionID) {
	h.rows[key] = slices.DeleteFunc(h.rows[key], func(r row) bool { return r.id == id })
}

// add takes only the id from the catalog, and only where S3 leaves that to the server.
func (h *histories) add(r row) {
	r.id = record.NullVersion
	if h.versioning == record.VersioningEnabled {
		if r.id = h.version(r.key, record.Current).ID(); r.id == record.NullVersion {
			h.t.Fatalf("%+v has no id of its own", r)
		}
	} else {
		h.drop(r.key, r.id)
	}
	if !r.marker || h.versioning != record.Unversioned {
		h.rows[r.key] = slices.Insert(h.rows[r.key], 0, r)
	}
}

func (h *histories) change(random *rand.Rand, step int64) {
	keys := [...]string{"a", "a\x00", "a/", "a/b", "b"}
	key := keys[random.IntN(len(keys))]
	// The clock may stand still or go back, and versions must keep their order.
	h.now = h.now.Add(time.Duration(random.IntN(3)-1) * time.Second)
	switch choice := random.IntN(20); {
	case choice == 0 && step > 30:
		h.versioning = record.VersioningEnabled + record.Versioning(random.IntN(2))
		h.is(h.configure(func(b *catalog.Bucket) { b.Versioning = h.versioning }), nil)
	case choice < 8:
		h.is(h.put(key, step), nil)
		h.add(row{key: key, size: step})
	case choice < 12:
		h.is(h.remove(key), nil)
		h.add(row{key: key, marker: true})
	case len(h.rows[key]) > 0:
		id := h.rows[key][random.IntN(len(h.rows[key]))].id
		h.is(h.removeVersion(key, id, false), nil)
		h.drop(key, id)
		if h.version(key, id) != nil {
			h.t.Fatalf("the version %v of %q is still there", id, key)
		}
	}
}

func (h *histories) scan(history bool) (rows []row) {
	h.is(h.at("", func(e *catalog.Edit, _ *catalog.Place) error {
		scanner := catalog.NewScanner(e.Tx, e.Bucket, catalog.Scan{History: history})
		defer scanner.Close()
		for scanner.Next() {
			v, err := record.DecodeSummary(scanner.Record())
			if err != nil {
				return err
			}
			rows = append(rows, row{string(scanner.Key()), v.ID(), v.Size, v.DeleteMarker})
		}
		return scanner.Err()
	}), nil)
	return rows
}

func TestHistoriesAndUsageFollowAModelOfVersioning(t *testing.T) {
	for seed := range uint64(4) {
		h, random := &histories{bucket: newBucket(t, record.Bucket{}), rows: map[string][]row{}}, rand.New(rand.NewPCG(seed, 0))
		for step := range int64(400) {
			h.change(random, step)
			var all, live []row
			var usage catalog.Usage
			for _, key := range slices.Sorted(maps.Keys(h.rows)) {
				for i, r := range h.rows[key] {
					all = append(all, r)
					if !r.marker {
						usage.Objects, usage.Bytes = usage.Objects+1, usage.Bytes+r.size
					}
					id := r.id
					if i == 0 {
						id = record.Current
						if !r.marker {
							live = append(live, r)
						}
					}
					if v := h.version(key, id); v == nil || (row{key, v.ID(), v.Size, v.DeleteMarker}) != r {
						t.Fatalf("seed %d, step %d: found %+v, want %+v", seed, step, v, r)
					}
				}
			}
			if gotAll, gotLive := h.scan(true), h.scan(false); !slices.Equal(gotAll, all) || !slices.Equal(gotLive, live) {
				t.Fatalf("seed %d, step %d: the scans give\n%v\n%v, want\n%v\n%v", seed, step, gotAll, gotLive, all, live)
			}
			h.holds(usage)
		}
	}
}
