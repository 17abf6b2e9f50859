package store_test

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

func actFor(author uint64, steps ...func(*store.Tx) error) func(*store.Tx) error {
	return func(tx *store.Tx) (err error) {
		tx.ActFor(author)
		for _, step := range steps {
			err = errors.Join(err, step(tx))
		}
		return err
	}
}

func TestAnAuthorWaitsForEveryChangeButItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		must(t, errors.Join(r.Update(put("old", "1")), r.Update(put("gone", "1"))))
		r.journal.Pause()
		read := func(key string) func(*store.Tx) error { return get(key, new(string)) }
		remove := func(tx *store.Tx) error { tx.Delete([]byte("gone")); return nil }
		scan := func(tx *store.Tx) error { tx.Scan([]byte("g"), []byte("h")).Next(); return nil }
		must(t, errors.Join(r.UpdateNoWait(actFor(1, read("old"), put("own", "1"), remove)), r.UpdateNoWait(put("nobody's", "1"))))
		must(t, r.UpdateNoWait(actFor(1, read("own"), put("own", "2"))))
		must(t, errors.Join(r.ViewNoWait(actFor(1, read("own"), read("gone"), scan)), r.ViewNoWait(actFor(2, read("old"))), r.ViewNoWait(read("own"))))

		waiting := map[string]<-chan error{
			"a read of another author's change":     begin(r.ViewNoWait, actFor(2, read("own"))),
			"a read of another author's deletion":   begin(r.ViewNoWait, actFor(2, read("gone"))),
			"a scan over another author's deletion": begin(r.ViewNoWait, actFor(2, scan)),
			"a read of a change without an author":  begin(r.ViewNoWait, actFor(1, read("nobody's"))),
			"a change that rests on another's":      begin(r.UpdateNoWait, actFor(2, read("own"), put("derived", "1"))),
		}
		runUntilBlocked()
		waiting["a read of its own change, which rests on another's"] = begin(r.ViewNoWait, actFor(2, read("derived")))
		runUntilBlocked()
		for name, done := range waiting {
			if len(done) > 0 {
				t.Errorf("%s returned before the journal was written", name)
			}
		}
		r.journal.Resume()
		for name, done := range waiting {
			if err := <-done; err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}
