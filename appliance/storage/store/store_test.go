package store_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// begin starts a transaction, and returns when its function has run.
func begin(run func(func(*store.Tx) error) error, fn func(*store.Tx) error) <-chan error {
	ran, done := make(chan struct{}), make(chan error, 1)
	go func() {
		done <- run(func(tx *store.Tx) error {
			defer close(ran)
			return fn(tx)
		})
	}()
	<-ran
	return done
}

// settle returns when the writer that is running has ended.
func (r *rig) settle() { must(r.t, r.UpdateNoWait(func(*store.Tx) error { return nil })) }

// runUntilBlocked returns when the goroutines of a synctest bubble have done all that they can.
// It first moves the bubble's clock on, which takes no real time, so that none waits for a timer.
func runUntilBlocked() {
	time.Sleep(time.Second)
	synctest.Wait()
}

func TestEachKindOfTransactionWaitsForWhatItMust(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		must(t, errors.Join(r.Update(put("old", "1")), r.Update(put("gone", "1"))))
		r.journal.Pause()
		remove := func(tx *store.Tx) error { tx.Delete([]byte("gone")); return nil }
		read := func(key string) func(*store.Tx) error { return get(key, new(string)) }
		errCondition := errors.New("the condition failed")
		refuse := func(key string) func(*store.Tx) error {
			return func(tx *store.Tx) error { return errors.Join(read(key)(tx), errCondition) }
		}
		waiting := map[string]<-chan error{"an Update": begin(r.Update, put("updated", "1"))}
		must(t, errors.Join(r.UpdateNoWait(put("applied", "1")), r.UpdateNoWait(remove)))
		must(t, r.UpdateNoWait(func(tx *store.Tx) error { return errors.Join(read("updated")(tx), put("derived", "1")(tx)) }))

		must(t, errors.Join(r.View(read("old")), r.Update(read("old")), r.ViewNoWait(read("applied")), r.ViewNoWait(read("gone"))))
		if err := r.UpdateNoWait(refuse("applied")); !errors.Is(err, errCondition) {
			t.Errorf("a refused UpdateNoWait returned %v", err)
		}
		waiting["a View of an UpdateNoWait"] = begin(r.View, read("applied"))
		waiting["a View of a deletion"] = begin(r.View, read("gone"))
		waiting["a scan over a deletion"] = begin(r.View, func(tx *store.Tx) error { tx.Scan([]byte("g"), []byte("h")).Next(); return nil })
		waiting["a second deletion"] = begin(r.Update, remove)
		waiting["a ViewNoWait at an Update"] = begin(r.ViewNoWait, read("updated"))
		waiting["a ViewNoWait at what came of an Update"] = begin(r.ViewNoWait, read("derived"))
		waiting["an Update's failed condition"] = begin(r.Update, refuse("applied"))
		waiting["an UpdateNoWait's failed condition"] = begin(r.UpdateNoWait, refuse("updated"))
		runUntilBlocked()
		for name, done := range waiting {
			if len(done) > 0 {
				t.Errorf("%s returned before the journal was written", name)
			}
		}
		r.journal.Resume()
		for name, done := range waiting {
			if err := <-done; err != nil && !errors.Is(err, errCondition) {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

// writeWhilePaused has writers arrive, some time apart, while the journal makes nothing durable.
func (r *rig) writeWhilePaused(writers int, apart time.Duration) {
	r.journal.Pause()
	var waiting []<-chan error
	for i := range writers {
		waiting = append(waiting, begin(r.Update, put(fmt.Sprint("k", i), "")))
		time.Sleep(apart)
	}
	r.journal.Resume()
	for _, done := range waiting {
		must(r.t, <-done)
	}
}

func TestWritersThatWaitTogetherShareARecord(t *testing.T) {
	r := newRig(t)
	r.writeWhilePaused(100, 0)
	if records := r.Stats().Records; records > 4 {
		t.Errorf("100 writers took %d records", records)
	}
}

func TestAFewWritersWaitForTheRecordThatIsOnItsWay(t *testing.T) {
	r := newRig(t)
	r.writeWhilePaused(8, time.Millisecond) // so that each could have a record to itself
	if records := r.Stats().Records; records > 2 {
		t.Errorf("8 writers took %d records", records)
	}
}

func TestAnApplyBecomesDurableByItself(t *testing.T) {
	r := newRig(t)
	durable := make(chan struct{})
	must(t, r.UpdateNoWait(func(tx *store.Tx) error {
		tx.Needs(7)
		tx.Needs(7)
		tx.OnDurable(func() { close(durable) })
		return put("k", "v")(tx)
	}))
	<-durable
	if drives := r.journal.Flushed(); !slices.Equal(drives, []uint32{7}) {
		t.Errorf("flushed %v", drives)
	}
}

func TestATransactionThatFailsLeavesNothing(t *testing.T) {
	large := make([]byte, store.MaxValueBytes)
	for name, c := range map[string]struct {
		fn   func(*store.Tx)
		want fault.Code
	}{
		"long value": {func(tx *store.Tx) { tx.Put([]byte("v"), append(large, 0)) }, fault.TooLarge},
		"long key":   {func(tx *store.Tx) { tx.Put([]byte(strings.Repeat("k", store.MaxKeyBytes+1)), nil) }, fault.NameTooLong},
		"empty key":  {func(tx *store.Tx) { tx.Put(nil, nil) }, fault.NameTooLong},
		"too much": {func(tx *store.Tx) {
			for i := range byte(3) {
				tx.Put([]byte{'v', i}, large)
			}
		}, fault.TooLarge},
		"not a counter": {func(tx *store.Tx) { tx.Add([]byte("k"), 1) }, fault.Damaged},
		"panic":         {func(*store.Tx) { panic(fault.Conflict) }, fault.Conflict},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			var hooks []string
			err := func() (err error) {
				defer func() {
					if code, ok := recover().(fault.Code); ok {
						err = code
					}
				}()
				return r.Update(func(tx *store.Tx) error {
					tx.OnApplied(func() { hooks = append(hooks, "applied") })
					tx.OnDurable(func() { hooks = append(hooks, "durable") })
					tx.OnAborted(func() { hooks = append(hooks, "aborted") })
					tx.Put([]byte("k"), []byte("text"))
					c.fn(tx)
					return nil
				})
			}()
			must(t, r.Update(put("next", "")))
			if all := r.contents(); !errors.Is(err, c.want) || len(all) != 1 || !slices.Equal(hooks, []string{"aborted"}) {
				t.Errorf("error %v, %d keys, hooks %v", err, len(all), hooks)
			}
		})
	}
}

func TestTheLargestKeysAndValuesSurviveARebuild(t *testing.T) {
	r := newRig(t)
	value := strings.Repeat("v", store.MaxValueBytes)
	for i := range 5 {
		must(t, r.UpdateNoWait(put(fmt.Sprintf("%0*d", store.MaxKeyBytes, i), value)))
		if i == 2 {
			must(t, errors.Join(r.Sync(), r.Snapshot(t.Context())))
		}
	}
	must(t, r.Close())
	r.stop()
	r.dir = t.TempDir()
	r.start()
	if all := r.contents(); len(all) != 5 || all[fmt.Sprintf("%0*d", store.MaxKeyBytes, 4)] != value {
		t.Errorf("%d keys came back", len(all))
	}
}

func TestAFullPoolAdmitsOnlyWhatFrees(t *testing.T) {
	r := newRig(t)
	must(t, r.Update(put("k", "long")))
	r.journal.SetFull(true)
	if err := r.Update(put("new", "")); !errors.Is(err, fault.Full) {
		t.Errorf("a new key: %v", err)
	}
	must(t, r.Update(put("k", "less")))
	must(t, r.Update(func(tx *store.Tx) error { tx.Freeing(); return put("garbage", "")(tx) }))
	if all := r.contents(); len(all) != 2 {
		t.Errorf("the store holds %v", all)
	}
}

func TestAfterTheJournalFailsTheDurableStateIsStillServed(t *testing.T) {
	r := newRig(t)
	must(t, r.Update(put("k", "durable")))
	r.journal.Pause()
	lost := begin(r.Update, put("k", "lost"))
	r.settle()
	misled := begin(r.View, get("k", new(string)))
	r.journal = r.journal.Crash()
	for _, err := range []error{<-lost, <-misled, r.Sync(), r.UpdateNoWait(put("k", "refused"))} {
		if !errors.Is(err, fault.ReadOnly) {
			t.Errorf("got %v", err)
		}
	}
	if all := r.contents(); all["k"] != "durable" {
		t.Errorf("the store holds %v", all)
	}
}

func TestWritersWaitWhenTheOverlayIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.journal.Pause()
		applied := make(chan error, 100)
		go func() {
			defer close(applied)
			for i := range cap(applied) {
				applied <- r.UpdateNoWait(put(fmt.Sprint("k", i), strings.Repeat("v", 8<<10)))
			}
		}()
		runUntilBlocked()
		if len(applied) == 0 || len(applied) > 12 {
			t.Errorf("an overlay of 64 KiB took %d values of 8 KiB", len(applied))
		}
		r.journal.Resume()
		for err := range applied {
			must(t, err)
		}
	})
}

func TestAnIDIsNotRepeatedAfterACrash(t *testing.T) {
	r := newRig(t)
	unrecorded := r.NewID()
	r.stop()
	r.start()
	if id := r.NewID(); id <= unrecorded {
		t.Errorf("%d follows %d", id, unrecorded)
	}
}

func TestAClosedStoreRefusesEverything(t *testing.T) {
	r := newRig(t)
	must(t, errors.Join(r.UpdateNoWait(put("k", "v")), r.Close()))
	for _, err := range []error{r.Update(put("k", "w")), r.View(get("k", new(string))), r.Verify(t.Context())} {
		if !errors.Is(err, fault.Unavailable) {
			t.Errorf("got %v", err)
		}
	}
	r.stop()
	r.start()
	if all := r.contents(); all["k"] != "v" || r.rebuilt {
		t.Errorf("the store holds %v; rebuilt: %t", all, r.rebuilt)
	}
}
