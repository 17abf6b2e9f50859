package store_test

import (
	"errors"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func TestAFullStateDirectoryRefusesWritesUntilItHasRoom(t *testing.T) {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1g"); err != nil {
		t.Fatalf("mount a tmpfs, which needs root: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	resize := func(size string) { must(t, unix.Mount("", dir, "", unix.MS_REMOUNT, "size="+size)) }
	isFull := func(err error) bool {
		return errors.Is(err, fault.Full) && strings.Contains(err.Error(), "the state directory is full")
	}
	r := newRig(t)
	r.stop()
	r.dir = dir
	r.start()
	t.Cleanup(func() { _ = r.Close() })
	must(t, r.Update(put("kept", "v")))

	resize("20m")
	if err := r.Snapshot(t.Context()); !isFull(err) {
		t.Errorf("a snapshot: %v", err)
	}
	if err := r.Update(put("new", "v")); !isFull(err) || !isFull(r.Stats().Refusal) {
		t.Errorf("a write: %v", err)
	}
	freeing := func(tx *store.Tx) error { tx.Freeing(); return put("garbage", strings.Repeat("v", 8<<10))(tx) }
	must(t, r.Update(freeing))
	var err error
	for i := 0; err == nil && i < 100; i++ {
		err = r.Update(freeing)
	}
	if !isFull(err) || len(r.contents()) != 2 {
		t.Errorf("with the overlay full too: %v", err)
	}

	resize("1g")
	must(t, errors.Join(r.Snapshot(t.Context()), r.Update(put("new", "v"))))

	resize("20m")
	r.stop()
	if _, err := store.Open(t.Context(), store.Config{Dir: dir, Journal: r.journal}); !isFull(err) {
		t.Errorf("a start: %v", err)
	}
	resize("1g")
	r.start()
	if all := r.contents(); len(all) != 3 || r.rebuilt {
		t.Errorf("%d keys; rebuilt: %t", len(all), r.rebuilt)
	}
}
