package objects_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
)

// model is each key's versions, newest first.
type model struct {
	versioning record.Versioning
	keys       map[string][]modelVersion
}

type modelVersion struct {
	id     record.VersionID
	marker bool
	data   string
}

func (m *model) remove(key string, id record.VersionID) {
	m.keys[key] = slices.DeleteFunc(m.keys[key], func(v modelVersion) bool { return v.id == id })
}

func (m *model) add(key string, v modelVersion) {
	m.remove(key, v.id)
	m.keys[key] = slices.Insert(m.keys[key], 0, v)
}

func (m *model) live(key string) bool { return len(m.keys[key]) > 0 && !m.keys[key][0].marker }

func line(key string, id record.VersionID, marker, latest bool, size int) string {
	return fmt.Sprintf("%q %s marker=%v latest=%v size=%d", key, id, marker, latest, size)
}

// list returns the items and the prefixes of a whole listing.
func (m *model) list(l objects.Listing, history bool) (items, prefixes []string) {
	for _, key := range slices.Sorted(maps.Keys(m.keys)) {
		versions := m.keys[key]
		if !history && m.live(key) {
			versions = versions[:1]
		} else if !history {
			continue
		}
		rest, inside := strings.CutPrefix(key, l.Prefix)
		if !inside || key <= l.After || len(versions) == 0 {
			continue
		}
		if stem, _, found := strings.Cut(rest, l.Delimiter); found && l.Delimiter != "" {
			if prefix := l.Prefix + stem + l.Delimiter; prefix > l.After && !slices.Contains(prefixes, prefix) {
				prefixes = append(prefixes, prefix)
			}
			continue
		}
		for i, v := range versions {
			items = append(items, line(key, v.id, v.marker, i == 0, len(v.data)))
		}
	}
	return items, prefixes
}

// listAll follows a listing through its pages, as a client does.
func (b *bucket) listAll(l objects.Listing, history bool) (items, prefixes []string) {
	b.t.Helper()
	list := b.List
	if history {
		list = b.ListVersions
	}
	for first := true; ; first = false {
		page, err := list(call(""), l)
		b.must(err)
		if n := len(page.Items) + len(page.Prefixes); n > l.Max || page.Truncated && n < l.Max || n == 0 && !first {
			b.t.Fatalf("%+v: a page of %d, truncated: %v", l, n, page.Truncated)
		}
		l.After, l.AfterVersion = page.Last, record.Current
		for _, item := range page.Items {
			items = append(items, line(item.Key, item.ID(), item.DeleteMarker, item.Latest, int(item.Size)))
			if !page.EndsInPrefix {
				l.AfterVersion = item.ID()
			}
		}
		prefixes = append(prefixes, page.Prefixes...)
		if !page.Truncated {
			return items, prefixes
		}
	}
}

// randomText draws from the bytes around the slash and at the ends of the order.
func randomText(random *rand.Rand, longest int) (text string) {
	pieces := []string{"a", "a", "b", "/", "/", "/", "-", ".", "0", "\x00", "\xff"}
	for range random.IntN(longest + 1) {
		text += pieces[random.IntN(len(pieces))]
	}
	return text
}

func (b *bucket) change(m *model, random *rand.Rand, keys []string) {
	key := keys[random.IntN(len(keys))]
	switch n := random.IntN(20); {
	case n < 11:
		data := strings.Repeat("x", random.IntN(40))
		v := b.put(key, data)
		if v.Null == (m.versioning == record.VersioningEnabled) {
			b.t.Fatalf("versioning is %d, and the new version is %s", m.versioning, v.ID())
		}
		m.add(key, modelVersion{id: v.ID(), data: data})
	case n < 15:
		o, err := b.Delete(call(key), objects.Condition{}, false)
		b.must(err)
		if m.versioning == record.Unversioned {
			m.remove(key, record.NullVersion)
		} else {
			m.add(key, modelVersion{id: o.Version.ID(), marker: true})
		}
	case n < 19 && len(m.keys[key]) > 0:
		id := m.keys[key][random.IntN(len(m.keys[key]))].id
		_, err := b.Delete(versionCall(key, id), objects.Condition{}, false)
		b.must(err)
		m.remove(key, id)
	case m.versioning == record.Unversioned && m.live(key):
		to := keys[random.IntN(len(keys))]
		_, err := b.Rename(call(to), key, objects.Condition{}, objects.Condition{})
		b.must(err)
		moved := m.keys[key]
		delete(m.keys, key)
		m.keys[to] = moved
	}
}

func TestListingsAndReadsAgreeWithAModel(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			b, m := newBucket(t, record.Bucket{}), &model{keys: map[string][]modelVersion{}}
			var keys []string
			for len(keys) < 50 {
				if key := randomText(random, 5); key != "" {
					keys = append(keys, key)
				}
			}
			for _, state := range []record.Versioning{record.Unversioned, record.VersioningEnabled, record.VersioningSuspended, record.VersioningEnabled} {
				b.setVersioning(state)
				m.versioning = state
				for range 120 {
					b.change(m, random, keys)
				}
				b.compareListings(m, random)
			}
			for key, versions := range m.keys {
				for _, v := range versions {
					if !v.marker && b.read(versionCall(key, v.id)) != v.data {
						t.Fatalf("version %s of %q has other bytes", v.id, key)
					}
				}
			}
		})
	}
}

func (b *bucket) compareListings(m *model, random *rand.Rand) {
	for i := range 60 {
		l := objects.Listing{
			Prefix: randomText(random, i%3), After: randomText(random, i%4), Max: 1 + random.IntN(1+i),
			Delimiter: []string{"", "/", "/", randomText(random, 2)}[random.IntN(4)],
		}
		for _, history := range []bool{false, true} {
			wantItems, wantPrefixes := m.list(l, history)
			if items, prefixes := b.listAll(l, history); !slices.Equal(items, wantItems) || !slices.Equal(prefixes, wantPrefixes) {
				b.t.Fatalf("%#v, history %v:\n got %q %q\nwant %q %q", l, history, items, prefixes, wantItems, wantPrefixes)
			}
		}
	}
}

func TestUploadsAreListedByKeyAndThenByAge(t *testing.T) {
	b := newBucket(t, record.Bucket{})
	ids := map[record.ID]int{}
	for i, key := range []string{"b", "a/2", "a", "b", "a/1", "a\x00", "c/1"} {
		o, err := b.CreateUpload(call(key), new(objects.Write))
		b.must(err)
		ids[o.Version.Upload] = i
	}
	var got []string
	for l := (objects.Listing{Delimiter: "/", Max: 1}); ; {
		page, err := b.ListUploads(call(""), l)
		b.must(err)
		l.After, l.AfterUpload = page.Last, 0
		for _, u := range page.Items {
			got, l.AfterUpload = append(got, fmt.Sprint(u.Key, ids[u.ID])), u.ID
		}
		got = append(got, page.Prefixes...)
		if !page.Truncated {
			break
		}
	}
	if want := []string{"a2", "a\x005", "a/", "b0", "b3", "c/"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
