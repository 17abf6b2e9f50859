package store_test

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// forgetful is a journal that costs nothing, so that a benchmark measures the store.
type forgetful struct{ *storetest.Journal }

func (forgetful) Append([]byte, []uint32) func() error { return func() error { return nil } }

func openForgetful(b *testing.B) *store.Store {
	s, err := store.Open(b.Context(), store.Config{Dir: b.TempDir(), Journal: forgetful{storetest.NewJournal()}})
	must(b, err)
	b.Cleanup(func() { must(b, s.Close()) })
	return s
}

func objectKey(i uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 32), "edirectory/object-"...), i)
}

// putObject does what the core does for a small object.
func putObject(i uint64, record []byte) func(*store.Tx) error {
	return func(tx *store.Tx) error {
		for _, key := range [][]byte{[]byte("bucket"), []byte("directory"), objectKey(i)} {
			if _, err := tx.Get(key); err != nil {
				return err
			}
		}
		tx.Put(objectKey(i), record)
		tx.Put([]byte("directory"), record[:40])
		for _, counter := range []string{"u1", "u2", "u3"} {
			tx.Add([]byte(counter), 1)
		}
		return nil
	}
}

func fill(b *testing.B, s *store.Store, from, to uint64) {
	record := make([]byte, 150)
	for i := from; i < to; i++ {
		must(b, s.UpdateNoWait(putObject(i, record)))
	}
	must(b, s.Sync())
}

func BenchmarkApply(b *testing.B) {
	s, record := openForgetful(b), make([]byte, 150)
	b.ReportAllocs()
	for b.Loop() {
		if err := s.UpdateNoWait(putObject(rand.Uint64(), record)); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkUpdate(b *testing.B) {
	s, record := openForgetful(b), make([]byte, 150)
	b.ReportAllocs()
	b.SetParallelism(16)
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if err := s.Update(putObject(rand.Uint64(), record)); err != nil {
				b.Error(err)
			}
		}
	})
}

func BenchmarkAMillionKeys(b *testing.B) {
	const objects = 1_000_000
	s := openForgetful(b)
	fill(b, s, 0, objects)
	view := func(fn func(*store.Tx) error) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := s.View(fn); err != nil {
					b.Fatal(err)
				}
			}
		}
	}
	getAmong := func(n uint64) func(*store.Tx) error {
		return func(tx *store.Tx) error { _, err := tx.Get(objectKey(rand.Uint64N(n))); return err }
	}
	page := func(tx *store.Tx) error {
		c := tx.Scan(objectKey(0), objectKey(objects))
		for n := 0; n < 1000 && c.Next(); {
			n++
		}
		return c.Err()
	}
	b.Run("get cached", view(getAmong(1000)))
	b.Run("get any", view(getAmong(objects)))
	b.Run("scan 1000", view(page))
	for i := range uint64(objects - 1000) {
		must(b, s.UpdateNoWait(func(tx *store.Tx) error { tx.Delete(objectKey(i)); return nil }))
	}
	b.Run("scan 1000 after deleting the rest", view(page))
}

// BenchmarkApplyInline writes objects whose bytes are in their records.
func BenchmarkApplyInline(b *testing.B) {
	s, record := openForgetful(b), make([]byte, 4250)
	b.ReportAllocs()
	for b.Loop() {
		if err := s.UpdateNoWait(putObject(rand.Uint64(), record)); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkRestart starts a store of a million keys with as much to replay as a crash can leave.
func BenchmarkRestart(b *testing.B) {
	dir, left := b.TempDir(), b.TempDir()
	config := store.Config{Dir: dir}
	journal := storetest.NewJournal()
	journal.SnapshotAfter(1 << 30)
	run := func(work func(*store.Store)) {
		journal = journal.Crash()
		config.Journal = journal
		s, err := store.Open(b.Context(), config)
		must(b, err)
		b.StopTimer()
		work(s)
		must(b, s.Close())
		b.StartTimer()
	}
	run(func(s *store.Store) { fill(b, s, 0, 900_000) })
	must(b, os.CopyFS(left, os.DirFS(dir)))
	run(func(s *store.Store) { fill(b, s, 900_000, 1_000_000) })
	b.ResetTimer()
	for range b.N {
		b.StopTimer()
		must(b, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(left))))
		b.StartTimer()
		run(func(*store.Store) {})
	}
}
