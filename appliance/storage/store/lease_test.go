package store_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

var errLapsed = errors.New("the lease has lapsed")

func TestNothingIsRevealedUnlessTheLeaseOutlastsTheReading(t *testing.T) {
	var s *store.Store
	var lease error
	journal := storetest.NewJournal()
	s = storetest.OpenLeased(t, journal, func() error {
		s.Stats() // It takes the writer's lock, so it would hang under it.
		return lease
	})
	must(t, s.Update(put("key", "1")))
	journal.SetFull(true)
	read := get("key", new(string))
	for what, c := range map[string]struct {
		fn      func(*store.Tx) error
		verdict error
		writes  bool
	}{
		"reads":           {fn: read},
		"deletes nothing": {fn: func(tx *store.Tx) error { tx.Delete([]byte("absent")); return nil }, writes: true},
		"refuses":         {fn: func(tx *store.Tx) error { return errors.Join(read(tx), fault.NoSuchKey) }, verdict: fault.NoSuchKey},
		"is not admitted": {fn: put("more", "1"), verdict: fault.Full, writes: true},
	} {
		kinds := map[string]func(func(*store.Tx) error) error{"Update": s.Update, "UpdateNoWait": s.UpdateNoWait}
		if !c.writes {
			kinds["View"], kinds["ViewNoWait"] = s.View, s.ViewNoWait
		}
		for kind, run := range kinds {
			lease = nil
			if err := run(c.fn); !errors.Is(err, c.verdict) {
				t.Errorf("%s that %s, with the lease: %v", kind, what, err)
			}
			err := run(func(tx *store.Tx) error {
				defer func() { lease = errLapsed }()
				return c.fn(tx)
			})
			if fault.CodeOf(err) != fault.Unavailable || !errors.Is(err, errLapsed) || errors.Is(err, c.verdict) {
				t.Errorf("%s that %s, without the lease: %v", kind, what, err)
			}
		}
	}
	must(t, s.Glance(read))
}

func TestWithoutTheLeaseAWritersRecordDecides(t *testing.T) {
	for _, fenced := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			journal := storetest.NewJournal()
			s := storetest.OpenLeased(t, journal, func() error { return errLapsed })
			journal.Pause()
			writers := []<-chan error{begin(s.Update, put("a", "1")), begin(s.UpdateNoWait, put("b", "1"))}
			runUntilBlocked()
			if len(writers[0])+len(writers[1]) > 0 {
				t.Error("a writer returned before its record's fate was known")
			}
			if fenced {
				journal.Crash()
			}
			journal.Resume()
			for i, done := range writers {
				if err := <-done; (err != nil) != fenced {
					t.Errorf("writer %d, fenced %t: %v", i, fenced, err)
				}
			}
		})
	}
}

func TestAWriterThatDoesNotEndShowsAsAStuckIndex(t *testing.T) {
	s := storetest.New(t)
	must(t, s.Update(func(*store.Tx) error {
		for deadline := time.Now().Add(time.Minute); s.StuckFor() < 100*time.Millisecond; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				return errors.New("the index never counts as stuck")
			}
		}
		return nil
	}))
	for deadline := time.Now().Add(time.Minute); s.StuckFor() > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the index still counts as stuck")
		}
	}
}
