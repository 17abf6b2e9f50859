package store_test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// filled returns a stopped store with a snapshot, records after it, and an index in tables.
func filled(t *testing.T) (*rig, map[string]string) {
	r := newRig(t)
	for i := range 400 {
		must(t, r.UpdateNoWait(put(fmt.Sprintf("k%03d", i), strings.Repeat(fmt.Sprint(i), 20))))
		if i == 200 {
			must(t, errors.Join(r.Sync(), r.Snapshot(t.Context())))
		}
	}
	want := r.contents()
	r.stop()
	return r, want
}

func (r *rig) file(pattern string) string {
	paths, err := filepath.Glob(filepath.Join(r.dir, pattern))
	if err != nil || len(paths) == 0 {
		r.t.Fatalf("no %s: %v", pattern, err)
	}
	return paths[0]
}

// spoil writes noise over part of a file, in place. A negative offset counts from the end.
func spoil(t *testing.T, path string, offset, length int64) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	if offset < 0 {
		offset, err = file.Seek(offset, io.SeekEnd)
		must(t, err)
	}
	_, err = io.CopyN(io.NewOffsetWriter(file, offset), rand.NewChaCha8([32]byte{byte(offset)}), length)
	must(t, errors.Join(err, file.Close()))
}

func TestADoubtfulIndexIsRebuilt(t *testing.T) {
	for name, harm := range map[string]func(*testing.T, *rig){
		"a block":        func(t *testing.T, r *rig) { spoil(t, r.file("*.sst"), 5000, 4) },
		"many blocks":    func(t *testing.T, r *rig) { spoil(t, r.file("*.sst"), 0, 16000) },
		"a footer":       func(t *testing.T, r *rig) { spoil(t, r.file("*.sst"), -20, 20) },
		"a lost table":   func(t *testing.T, r *rig) { must(t, os.Remove(r.file("*.sst"))) },
		"an empty table": func(t *testing.T, r *rig) { must(t, os.Truncate(r.file("*.sst"), 0)) },
		"the manifest":   func(t *testing.T, r *rig) { spoil(t, r.file("MANIFEST"), -6, 6) },
		"a cut manifest": func(t *testing.T, r *rig) { must(t, os.Truncate(r.file("MANIFEST"), 16)) },
		"the checkpoint": func(t *testing.T, r *rig) { spoil(t, r.file("CHECKPOINT"), 30, 1) },
		"another pool's": func(t *testing.T, r *rig) {
			other, _ := filled(t)
			r.dir = other.dir
		},
		"ahead of the drives": func(t *testing.T, r *rig) { r.fork(t) },
		"of another history": func(t *testing.T, r *rig) {
			r.fork(t)
			dir := r.dir
			r.dir = t.TempDir()
			r.start()
			must(t, r.Update(put("k000", strings.Repeat("0", 20))))
			r.stop()
			r.dir = dir
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, want := filled(t)
			harm(t, r)
			r.start()
			if got := r.contents(); !r.rebuilt || !maps.Equal(got, want) {
				t.Errorf("rebuilt: %t; %d keys of %d", r.rebuilt, len(got), len(want))
			}
		})
	}
}

// fork takes the index one record further than the journal that the rig keeps.
func (r *rig) fork(t *testing.T) {
	kept := r.journal.Crash()
	r.journal = kept.Crash()
	r.start()
	must(t, r.Update(put("fork", "")))
	r.stop()
	r.journal = kept.Crash()
}

func TestWhatAKillLeavesNeedsNoRebuild(t *testing.T) {
	r, _ := filled(t)
	r.start()
	must(t, errors.Join(r.Update(put("late", "v")), r.Snapshot(t.Context()), r.Update(put("later", "v"))))
	want, left := r.contents(), t.TempDir()
	must(t, os.CopyFS(left, os.DirFS(r.dir)))
	r.stop()
	r.dir = left
	for _, name := range []string{"00099.mem", "000099.vlog", "000099.sst"} {
		must(t, os.WriteFile(filepath.Join(left, name), nil, 0o600))
	}
	r.start()
	if got := r.contents(); r.rebuilt || !maps.Equal(got, want) {
		t.Errorf("rebuilt: %t; %d keys of %d\n%s", r.rebuilt, len(got), len(want), &r.log.text)
	}
}

func TestDamageInServiceFailsTheStoreAndReachesNoSnapshot(t *testing.T) {
	r, want := filled(t)
	r.start()
	before, _ := r.journal.Bounds()
	spoil(t, r.file("*.sst"), 5000, 4)
	err := r.Snapshot(t.Context())
	<-r.Failed()
	if after, _ := r.journal.Bounds(); !errors.Is(err, fault.Unavailable) || after != before {
		t.Errorf("the snapshot moved from %d to %d: %v", before, after, err)
	}
	if err := r.View(get("k000", new(string))); !errors.Is(err, fault.Unavailable) {
		t.Errorf("a read gave %v", err)
	}
	r.stop()
	r.start()
	if got := r.contents(); !r.rebuilt || !maps.Equal(got, want) {
		t.Errorf("rebuilt: %t; %d keys of %d", r.rebuilt, len(got), len(want))
	}
}

type cutSnapshot struct {
	*storetest.Journal
	bytes int64
}

func (j cutSnapshot) ReadSnapshot(read func(io.Reader) error) error {
	return j.Journal.ReadSnapshot(func(r io.Reader) error { return read(io.LimitReader(r, j.bytes)) })
}

func TestAnIncompleteSnapshotIsRefused(t *testing.T) {
	r, _ := filled(t)
	for _, bytes := range []int64{0, 2, 32, 33, 34, 35, 1000} {
		_, err := store.Open(t.Context(), store.Config{Dir: t.TempDir(), Journal: cutSnapshot{r.journal, bytes}, OverlayBytes: 1 << 20})
		if err == nil || !strings.Contains(err.Error(), "snapshot") {
			t.Errorf("cut at %d: %v", bytes, err)
		}
	}
}

func TestARebuildReportsItsProgressToTheEnd(t *testing.T) {
	r, _ := filled(t)
	var done, total int64
	s, err := store.Open(t.Context(), store.Config{Dir: t.TempDir(), Journal: r.journal, Progress: func(d, of int64) {
		if d <= done || d > of || total != 0 && of != total {
			t.Errorf("%d of %d follows %d of %d", d, of, done, total)
		}
		done, total = d, of
	}})
	must(t, err)
	must(t, s.Close())
	if done == 0 || done != total {
		t.Errorf("it ended at %d of %d", done, total)
	}
}
