package assembly_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// misled is a bucket that is written by transactions that have read one record as missing or old.
type misled struct {
	*assembly.Parts
	t       *testing.T
	pool    *enginetest.Pool
	random  *rand.Rand
	earlier map[string][]byte // each key's value before its last change
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func call(key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Action: policy.GetObject, Bucket: "bucket", Key: key}
}

func newMisled(t *testing.T, seed uint64, versioning record.Versioning) *misled {
	m := &misled{t: t, pool: enginetest.Format(t, enginetest.Options{}), random: rand.New(rand.NewPCG(seed, 0)), earlier: map[string][]byte{}}
	m.reopen(true) // so that nothing changes in the background
	t.Cleanup(func() { _ = m.Close() })
	_, err := m.Objects.CreateBucket(call(""), record.Bucket{Versioning: versioning})
	must(t, err)
	return m
}

func (m *misled) reopen(repairing bool) {
	if m.Parts != nil {
		must(m.t, m.Close())
	}
	config := assembly.Config{Config: m.pool.Config}
	config.Paths, config.Repairing = m.pool.Machine.Paths(), repairing
	var err error
	m.Parts, err = assembly.Open(m.t.Context(), config)
	must(m.t, err)
}

func (m *misled) records() map[string][]byte {
	all := map[string][]byte{}
	must(m.t, m.Store.View(func(tx *store.Tx) error {
		cursor := tx.Scan(nil, nil)
		for cursor.Next() {
			all[string(cursor.Key())] = bytes.Clone(cursor.Value())
		}
		return cursor.Err()
	}))
	return all
}

func (m *misled) set(key string, value []byte) {
	must(m.t, m.Store.Update(func(tx *store.Tx) error {
		if tx.Delete([]byte(key)); value != nil {
			tx.Put([]byte(key), value)
		}
		return nil
	}))
}

func (m *misled) put(key string, size int) error {
	_, err := m.Objects.Put(m.t.Context(), call(key), new(objects.Write), objects.Body{Reader: io.LimitReader(rand.NewChaCha8([32]byte{}), int64(size)), Size: int64(size)})
	return err
}

func (m *misled) key() string {
	return []string{"", "a/", "a/b/", "c/"}[m.random.IntN(4)] + []string{"x", "y"}[m.random.IntN(2)]
}

// request makes one at random. It may fail.
func (m *misled) request() {
	switch m.random.IntN(6) {
	case 0:
		_, _ = m.Objects.Delete(call(m.key()), objects.Condition{}, false)
	case 1:
		if source, err := m.Objects.Open(call(m.key()), nil); err == nil {
			_, _ = m.Objects.Copy(m.t.Context(), call(m.key()), new(objects.Write), source, 0)
			source.Close()
		}
	default:
		_ = m.put(m.key(), 10+20000*m.random.IntN(2))
	}
}

// misread runs an action while a key has a wrong value, and reports whether the action wrote that key.
func (m *misled) misread(key string, wrong []byte, action func()) bool {
	right := m.records()[key]
	m.set(key, wrong)
	action()
	written := !bytes.Equal(m.records()[key], wrong)
	if !written {
		m.set(key, right)
	}
	return written
}

func (m *misled) find(t table.Table, suffix string) string {
	for _, key := range slices.Sorted(maps.Keys(m.records())) {
		if key[0] == byte(t) && strings.HasSuffix(key, suffix) {
			return key
		}
	}
	m.t.Fatalf("no key of table %#x ends in %q", t, suffix)
	return ""
}

// repair returns what is still wrong afterwards.
func (m *misled) repair() error {
	m.reopen(true)
	_, err := m.RepairMetadata(m.t.Context())
	must(m.t, err)
	return m.Check(m.t.Context())
}

func (m *misled) versions() []objects.Item {
	page, err := m.Objects.ListVersions(call(""), objects.Listing{Max: 1000})
	must(m.t, err)
	return page.Items
}

// empty deletes every version, and then the bucket. All space must come back.
func (m *misled) empty(readable bool) {
	for _, item := range m.versions() {
		c := call(item.Key)
		if c.Version = item.ID(); readable && !item.DeleteMarker {
			o, err := m.Objects.Open(c, nil)
			must(m.t, err)
			must(m.t, o.Send(m.t.Context(), io.Discard, 0, o.Version.Size))
			o.Close()
		}
		_, err := m.Objects.Delete(c, objects.Condition{}, false)
		must(m.t, err)
	}
	must(m.t, errors.Join(m.Objects.DeleteBucket(call("")), m.Content.Reap(m.t.Context()), m.Check(m.t.Context())))
	must(m.t, m.Store.View(func(tx *store.Tx) error {
		return m.Chunks.Each(tx, func(id chunks.ID, _ int64) error { return fmt.Errorf("chunk %d is left", id) })
	}))
}

func TestABucketWhoseKeyReadAsAbsentCanBeDeletedAfterARepair(t *testing.T) {
	m := newMisled(t, 0, 0)
	must(t, m.put("key", 20000))
	m.misread(m.find(table.Entries, "key"), nil, func() { must(t, m.put("key", 30000)) })
	_, err := m.Objects.Delete(call("key"), objects.Condition{}, false)
	must(t, err)
	if err := m.Objects.DeleteBucket(call("")); !errors.Is(err, fault.BucketNotEmpty) || m.Check(t.Context()) == nil {
		t.Fatalf("before the repair: %v", err)
	}
	must(t, m.repair())
	m.empty(true)
}

func TestADirectoryThatReadAsAbsentIsMergedWithItsSuccessor(t *testing.T) {
	m := newMisled(t, 0, 0)
	for _, key := range []string{"a/kept", "a/both", "a/b/deep"} {
		must(t, m.put(key, 20000))
	}
	m.misread(m.find(table.Entries, "a/"), nil, func() { must(t, errors.Join(m.put("a/both", 1), m.put("a/b/new", 1))) })
	must(t, m.repair())
	var keys []string
	for _, item := range m.versions() {
		key, _, _ := strings.Cut(item.Key, "-")
		keys = append(keys, fmt.Sprint(key, ":", item.Size))
	}
	if got := strings.Join(keys, " "); got != "a/b/deep:20000 a/b/new:1 a/both:1 a/both.recovered:20000 a/kept:20000" {
		t.Errorf("the bucket has %s", got)
	}
	m.empty(true)
}

func TestNothingIsFreedWhileARecordCannotBeRead(t *testing.T) {
	m := newMisled(t, 0, 0)
	must(t, m.put("key", 20000))
	entry := m.find(table.Entries, "key")
	right := m.records()[entry]
	m.set(entry, right[:3])
	if m.repair() == nil {
		t.Error("the damage is not reported")
	}
	m.set(entry, right)
	must(t, m.repair())
	m.empty(true)
}

func TestAnObjectWhoseChunkIsGoneIsNamedAndCanBeDeleted(t *testing.T) {
	m := newMisled(t, 0, 0)
	must(t, m.put("key", 20000))
	entry := m.find(table.Entries, "key")
	old := m.records()[entry]
	must(t, m.put("key", 20000))
	m.set(entry, old)
	if err := m.repair(); err == nil || !strings.Contains(err.Error(), `some bytes of "bucket/key" are lost`) {
		t.Errorf("it leaves: %v", err)
	}
	_, err := m.Objects.Delete(call("key"), objects.Condition{}, false)
	must(t, errors.Join(err, m.repair()))
	m.empty(true)
}

func TestARepairEndsWhatAnyMisreadRecordLeaves(t *testing.T) {
	const seeds = 30
	broken := 0
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m := newMisled(t, seed, []record.Versioning{0, record.VersioningEnabled, record.VersioningSuspended}[seed%3])
			for range 20 {
				before := m.records()
				m.request()
				for key, value := range m.records() {
					if !bytes.Equal(value, before[key]) {
						m.earlier[key] = before[key]
					}
				}
			}
			for range 40 {
				keys := slices.Sorted(maps.Keys(m.records()))
				key := keys[m.random.IntN(len(keys))]
				m.misread(key, [][]byte{nil, m.earlier[key]}[m.random.IntN(2)], m.request)
			}
			before := m.Check(t.Context())
			if before != nil {
				broken++
			}
			// Freed bytes can't be brought back, and nothing says where a deleted directory's entries belong.
			left := m.repair()
			if left != nil && !strings.Contains(left.Error(), "are lost") && !strings.Contains(left.Error(), "no longer exists") {
				t.Fatalf("it found\n%v\nand leaves\n%v", before, left)
			}
			if left == nil {
				m.empty(true)
			}
		})
	}
	if broken < seeds*3/4 {
		t.Errorf("only %d of %d pools were broken", broken, seeds)
	}
}
