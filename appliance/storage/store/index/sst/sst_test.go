package sst_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/storage/store/index/sst"
)

const keys = 24

// Only even numbers have keys, each with the versions 2 and 1.
func key(i int) []byte { return fmt.Appendf(nil, "key%03d", i) }

func value(i int, version uint64) []byte { return fmt.Appendf(nil, "value %d of %d", version, i) }

// build has Badger write a table of many small blocks.
func build() []byte {
	b := table.NewTableBuilder(table.Options{BlockSize: 160, BloomFalsePositive: 0.01, TableSize: 1 << 16})
	defer b.Close()
	for i := 0; i < keys; i += 2 {
		for version := uint64(2); version > 0; version-- {
			b.Add(y.KeyWithTs(key(i), version), y.ValueStruct{Value: value(i, version)}, 0)
		}
	}
	return b.Finish()
}

// readAll gets every key and scans from every key. It returns the number of reads that failed.
func readAll(t *testing.T, run sst.Run) (failed int) {
	t.Helper()
	for i := range keys {
		for version := uint64(1); version <= 2; version++ {
			var got y.ValueStruct
			var want []byte
			if i%2 == 0 {
				want = value(i, version)
			}
			if err := run.Get(y.KeyWithTs(key(i), version), y.Hash(key(i)), &got); err != nil {
				failed++
			} else if !bytes.Equal(got.Value, want) {
				t.Fatalf("version %d of key %d is %q", version, i, got.Value)
			}
		}
		if scanFrom(t, run, i) != nil {
			failed++
		}
	}
	return failed
}

func scanFrom(t *testing.T, run sst.Run, from int) (damage error) {
	t.Helper()
	it := run.Iterator(&damage)
	defer it.Close()
	it.Seek(y.KeyWithTs(key(from), 2))
	for i := from + from%2; i < keys; i += 2 {
		for version := uint64(2); version > 0 && damage == nil; version-- {
			if !it.Valid() || !bytes.Equal(it.Key(), y.KeyWithTs(key(i), version)) || !bytes.Equal(it.Value().Value, value(i, version)) {
				t.Fatalf("a scan from key %d misses version %d of key %d", from, version, i)
			}
			it.Next()
		}
	}
	if it.Valid() {
		t.Fatalf("a scan from key %d goes on to %q", from, it.Key())
	}
	return damage
}

func TestNoFlippedBitGivesAWrongAnswer(t *testing.T) {
	file := build()
	opened, err := sst.Open("1.sst", file)
	if err != nil || opened.Entries != keys || opened.MaxVersion != 2 {
		t.Fatalf("%+v: %v", opened, err)
	}
	if failed := readAll(t, sst.Run{opened}); failed > 0 || opened.Verify() != nil {
		t.Fatalf("%d reads of an intact table failed", failed)
	}
	for bit := range 8 * len(file) {
		file[bit/8] ^= 1 << (bit % 8)
		readAll(t, sst.Run{opened})
		if opened.Verify() == nil {
			t.Fatalf("Verify misses bit %d of byte %d", bit%8, bit/8)
		}
		if late, err := sst.Open("1.sst", file); err == nil && late.Verify() == nil {
			t.Fatalf("Open and Verify miss bit %d of byte %d", bit%8, bit/8)
		}
		file[bit/8] ^= 1 << (bit % 8)
	}
}

func TestAFileThatVanishesUnderItsMapFailsTheReads(t *testing.T) {
	path, built := filepath.Join(t.TempDir(), "1.sst"), build()
	if err := os.WriteFile(path, built, 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	mapped, err := unix.Mmap(int(file.Fd()), 0, len(built), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(mapped) }()
	opened, err := sst.Open("1.sst", mapped)
	if err != nil || os.Truncate(path, 0) != nil {
		t.Fatal(err)
	}
	if readAll(t, sst.Run{opened}) == 0 || opened.Verify() == nil {
		t.Error("nothing failed")
	}
}
