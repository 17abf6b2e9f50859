package index

import (
	"fmt"
	"log/slog"
	"testing"
)

func TestAScanJumpsOverDeletedKeysAndStillSeesNewOnes(t *testing.T) {
	ix, err := Create(Config{Dir: t.TempDir(), Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ix.Close() })
	key := func(i int) []byte { return fmt.Appendf(nil, "k%05d", i) }
	write := func(from, to int, value []byte) *Reader {
		err := ix.Write(1, func(set func(key, value []byte)) {
			for i := from; i < to; i++ {
				set(key(i), value)
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		r, err := ix.Reader()
		must(t, err)
		return r
	}
	expect := func(r *Reader, wantKeys, maxPassed int) {
		t.Helper()
		it, keys := r.Iterator(), 0
		defer it.Close()
		for more := it.Seek(nil, []byte("l")); more; more = it.Next() {
			keys++
		}
		if keys != wantKeys || it.passed > maxPassed {
			t.Errorf("%d keys after passing %d dead ones; want %d after at most %d", keys, it.passed, wantKeys, maxPassed)
		}
	}
	full := write(0, 5000, []byte("v"))
	emptied := write(0, 4999, nil)
	expect(emptied, 1, 4999)
	expect(emptied, 1, gapProbe)
	expect(full, 5000, 0)
	refilled := write(2000, 2010, []byte("v"))
	expect(refilled, 11, 2*gapProbe)
	expect(emptied, 1, 4*gapProbe)
}
