package store_test

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// load gives a follower a full copy. Each block of entries first passes through alter.
func load(t testing.TB, feed *store.Feed, f *store.Follower, alter func([]byte) []byte) error {
	take := f.BeginLoad
	must(t, feed.Reload(t.Context(), func(block []byte) error {
		defer func() { take = func(block []byte) error { return f.Load(alter(block)) } }()
		return take(block)
	}))
	return f.EndLoad()
}

// follow returns a follower that has been loaded from the store, and its feed.
func follow(t testing.TB, s *store.Store, dir string, patience time.Duration) (*store.Follower, *store.Feed) {
	f, feed := store.NewFollower(store.FollowerConfig{Dir: dir}), s.OpenFeed(patience)
	t.Cleanup(func() {
		feed.Close()
		must(t, f.Close())
	})
	must(t, load(t, feed, f, func(block []byte) []byte { return block }))
	return f, feed
}

// catchUp applies all durable records, and returns the size of the largest batch.
func catchUp(t testing.TB, feed *store.Feed, f *store.Follower) (largest int) {
	for {
		records, last, err := feed.Next()
		must(t, err)
		size := 0
		for _, record := range records {
			size += len(record)
			must(t, f.Apply(record))
		}
		must(t, f.Tend(last, feed.CheckpointWanted()))
		feed.Checkpointed(f.Progress().Checkpointed)
		if largest = max(largest, size); f.Progress().Record == last {
			return largest
		}
	}
}

// promote stops the rig's store, and opens one on the follower's index.
func (r *rig) promote(f *store.Follower, dir string) {
	r.stop()
	r.rebuilt, r.dir = false, dir
	s, err := store.Open(r.t.Context(), store.Config{Dir: dir, Journal: r.journal, Follower: f, Progress: func(_, _ int64) { r.rebuilt = true }})
	must(r.t, err)
	r.Store = s
	r.t.Cleanup(func() { _ = s.Close() })
}

func TestAFollowerThatStandsStillGetsBoundedBatchesFromTheJournal(t *testing.T) {
	r, dir := newRig(t), t.TempDir()
	r.journal.SnapshotAfter(1 << 30)
	f, feed := follow(t, r.Store, dir, 0)
	for i := range 40 {
		must(t, r.Update(put(fmt.Sprint("k", i%3), strings.Repeat(fmt.Sprint(i%10), 512<<10))))
	}
	if largest := catchUp(t, feed, f); largest > 9<<20 {
		t.Errorf("a batch had %d bytes", largest)
	}
	want := r.contents()
	if r.promote(f, dir); r.rebuilt || !maps.Equal(r.contents(), want) {
		t.Errorf("rebuilt: %t, or the contents differ", r.rebuilt)
	}
}

func TestASnapshotWaitsABoundedTimeForAFollowersCheckpoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		f, feed := follow(t, r.Store, t.TempDir(), time.Minute)
		snapshot := func() <-chan error {
			must(t, r.Update(put("key", time.Now().String())))
			done := make(chan error, 1)
			go func() { done <- r.Snapshot(t.Context()) }()
			runUntilBlocked()
			return done
		}
		done := snapshot()
		must(t, r.Update(put("commits", "go on")))
		if len(done) > 0 {
			t.Fatal("the snapshot did not wait")
		}
		catchUp(t, feed, f)
		runUntilBlocked()
		if at, _ := r.journal.Bounds(); len(done) == 0 || at == 0 || f.Progress().Checkpointed < at {
			t.Fatalf("the snapshot is at %d, and the follower at %+v", at, f.Progress())
		}

		began := time.Now()
		must(t, <-snapshot())
		if waited := time.Since(began); waited != time.Minute {
			t.Errorf("for a silent follower it waited %v", waited)
		}
		catchUp(t, feed, f) // The feed's queue still has the records.
	})
}

func TestACopyThatDisagreesWithItsDigestsIsNoIndex(t *testing.T) {
	r, _ := filled(t)
	r.start()
	for name, alter := range map[string]func([]byte) []byte{
		"a changed value": func(block []byte) []byte { block[len(block)-1]++; return block },
		"a lost block":    func([]byte) []byte { return nil },
	} {
		f, feed := follow(t, r.Store, t.TempDir(), 0)
		if err := load(t, feed, f, alter); err == nil || f.Open() != nil || f.Progress().Usable {
			t.Errorf("%s: %v, %+v", name, err, f.Progress())
		}
	}
}

func TestADeposedHeadSendsNoCopy(t *testing.T) {
	feed := storetest.OpenLeased(t, storetest.NewJournal(), func() error { return errLapsed }).OpenFeed(0)
	defer feed.Close()
	if err := feed.Reload(t.Context(), func([]byte) error { return nil }); !errors.Is(err, errLapsed) {
		t.Error(err)
	}
}

func awaitVerification(t testing.TB, feed *store.Feed, f *store.Follower) {
	for catchUp(t, feed, f); !f.Progress().Verified; catchUp(t, feed, f) {
		time.Sleep(time.Millisecond)
	}
}

// Damage in the middle of a table shows whether Open has read the index.
func TestATakeoverReadsOnlyAnIndexThatItsFollowerHasNotVerified(t *testing.T) {
	for _, verified := range []bool{true, false} {
		r, _ := filled(t)
		r.start()
		dir := t.TempDir()
		f, feed := follow(t, r.Store, dir, 0)
		must(t, errors.Join(f.Close(), f.Open()))
		if verified {
			awaitVerification(t, feed, f)
		}
		spoil(t, (&rig{t: t, dir: dir}).file("*.sst"), 5000, 4)
		if r.promote(f, dir); r.rebuilt == verified {
			t.Errorf("verified %t, and rebuilt %t", verified, r.rebuilt)
		}
		if err := r.Verify(t.Context()); (err != nil) != verified {
			t.Errorf("verified %t, and reading it all gave %v", verified, err)
		}
	}
}

// BenchmarkTakeover measures how long a standby's index takes to become a store, with
// a batch that the follower has not written yet, and as much again that it has not been sent.
func BenchmarkTakeover(b *testing.B) {
	const late = 500
	for _, objects := range []uint64{1_000, 1_000_000} {
		b.Run(fmt.Sprint(objects, " objects"), func(b *testing.B) {
			journal, dirs := storetest.NewJournal(), [2]string{b.TempDir(), b.TempDir()}
			s, err := store.Open(b.Context(), store.Config{Dir: dirs[0], Journal: journal})
			must(b, err)
			journal.SnapshotAfter(1 << 40)
			fill(b, s, 0, objects)
			f, feed := follow(b, s, dirs[1], 0)
			for b.Loop() {
				b.StopTimer()
				awaitVerification(b, feed, f)
				fill(b, s, 0, late)
				catchUp(b, feed, f)
				fill(b, s, late, 2*late)
				journal = journal.Crash()
				_ = s.Close() // its journal has failed
				b.StartTimer()
				s, err = store.Open(b.Context(), store.Config{Dir: dirs[1], Journal: journal, Follower: f})
				b.StopTimer()
				must(b, err)
				dirs[0], dirs[1] = dirs[1], dirs[0]
				f, feed = store.NewFollower(store.FollowerConfig{Dir: dirs[1]}), s.OpenFeed(0)
				must(b, f.Open())
				must(b, feed.Resume(f.Progress()))
				b.StartTimer()
			}
			must(b, errors.Join(f.Close(), s.Close()))
		})
	}
}

// BenchmarkFollow measures what a standby spends on one small object, in records of sixteen.
func BenchmarkFollow(b *testing.B) {
	journal := storetest.NewJournal()
	journal.SnapshotAfter(1 << 40)
	s := storetest.Open(b, journal)
	f, feed := follow(b, s, b.TempDir(), 0)
	for i := 0; i < b.N; i += 16 {
		fill(b, s, uint64(i), uint64(i+16))
	}
	b.ReportAllocs()
	b.ResetTimer()
	catchUp(b, feed, f)
	must(b, f.Close())
}
