package store_test

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// ruin is a journal that ends early, and has a record that can't be read.
type ruin struct {
	*storetest.Journal
	last, unreadable uint64
}

func (j ruin) Bounds() (snapshot, last uint64) { return 0, j.last }

func (j ruin) Replay(after uint64, visit func(uint64, []byte) error) error {
	return j.Journal.Replay(after, func(number uint64, payload []byte) error {
		switch {
		case number > j.last:
			return nil
		case number == j.unreadable:
			return errors.New("a segment is lost")
		}
		return visit(number, payload)
	})
}

func TestASalvageServesTheNewestStateAndKeepsTheIndex(t *testing.T) {
	r := newRig(t)
	indexAt := map[int]string{0: t.TempDir()}
	for record := 1; record <= 9; record++ {
		must(t, r.Update(put("record", fmt.Sprint(record))))
		if record%3 == 0 {
			r.stop()
			indexAt[record] = t.TempDir()
			must(t, os.CopyFS(indexAt[record], os.DirFS(r.dir)))
			r.start()
		}
	}
	for _, c := range []struct {
		index            int
		last, unreadable uint64
		want             string
	}{
		{9, 4, 0, "9"}, {9, 0, 0, "9"}, {6, 9, 2, "9"}, {6, 9, 7, "6"}, {3, 9, 8, "7"}, {0, 9, 5, "4"},
	} {
		config := store.Config{Dir: t.TempDir(), Journal: ruin{r.journal, c.last, c.unreadable}, Salvage: true, OverlayBytes: 1 << 20}
		must(t, os.CopyFS(config.Dir, os.DirFS(indexAt[c.index])))
		for range 2 {
			s, err := store.Open(t.Context(), config)
			must(t, err)
			var got string
			must(t, s.View(get("record", &got)))
			if err := s.Update(put("record", "")); got != c.want || !errors.Is(err, fault.ReadOnly) {
				t.Errorf("%+v: served record %s; a write gave %v", c, got, err)
			}
			must(t, s.Close())
		}
	}
}
