package standby_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

func TestAStandbyCatchesUpFromARealJournalAndOpensThePool(t *testing.T) {
	pool, state := enginetest.Format(t, enginetest.Options{}), t.TempDir()
	e, n := pool.Open(t), nodeIn(t, state)
	h := &head{Store: e.Store, t: t, term: 1}
	h.level(n)
	// The keys are all new, so no snapshot is due while the ring goes round and is sealed.
	const valueBytes = 32 << 10
	keys, value := int(2*e.Pool.Ring().Size()/valueBytes), []byte(strings.Repeat("v", valueBytes))
	write := func(prefix string) {
		for i := range keys {
			must(t, e.Store.Update(func(tx *store.Tx) error { tx.Put(fmt.Appendf(nil, "\xf0%s%d", prefix, i), value); return nil }))
		}
	}
	write("while it is away")
	f, stop := h.feed(n.dial, timing())
	write("while it catches up")
	h.awaitLevel(f)
	stop()
	write("after it has stopped")
	want := e.Store.Stats().Bytes
	pool.Crash(e)

	pool.Config.StateDir, pool.Config.Follower = state, n.standby.Load().Stop()
	pool.Config.Progress = func(_, _ int64) { t.Error("the index is rebuilt") }
	next := pool.Open(t).Store
	must(t, next.Verify(t.Context()))
	if got := next.Stats().Bytes; got != want || strings.Count(h.reloaded(), "\n") != 1 {
		t.Errorf("%d bytes of %d, after these copies: %s", got, want, h.reloaded())
	}
}
