package simulation

import (
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// workers run seeds side by side, since a run mostly waits for timeouts.
const workers = 3

func number(t *testing.T, variable string, otherwise uint64) uint64 {
	text := os.Getenv(variable)
	if text == "" {
		return otherwise
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", variable, err)
	}
	return n
}

// TestSoakAGridLosesNothingAndGivesNoOldAnswer runs seeds that have every kind of fault, or new ones if
// BASALT_SOAK is set. BASALT_SEED repeats one seed, and BASALT_RUNS sets the number of runs.
func TestSoakAGridLosesNothingAndGivesNoOldAnswer(t *testing.T) {
	first, step, runs := uint64(0), uint64(1), uint64(seedsPerSet)
	if os.Getenv("BASALT_SOAK") != "" {
		first, runs = uint64(time.Now().UnixMicro()), 30
	}
	if os.Getenv("BASALT_SEED") != "" {
		first, step = number(t, "BASALT_SEED", 0), 0
	}
	runs = number(t, "BASALT_RUNS", runs)
	var events Events
	var started atomic.Uint64
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for run := started.Add(1); run <= runs && !t.Failed(); run = started.Add(1) {
				seed, dir := first+(run-1)*step, t.TempDir()
				if err := Run(t.Context(), seed, dir, &events); err != nil {
					t.Errorf("%v\nreplay: BASALT_SEED=%d go test ./grid/simulation -run TestSoak", err, seed)
				}
				if err := os.RemoveAll(dir); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	t.Logf("%d runs from seed %d: %v", runs, first, events.Counts())
}

// The old head can't tell the others anything, and its core stays open, but it can still renew its lease in etcd.
func TestAHeadThatReachesNoNodeMakesWayBeforeItsCoreHasClosed(t *testing.T) {
	w := newWorld(t.Context(), 0, t.TempDir(), new(Events))
	if err := w.run(0, replaceHead(func(w *world, m *machine) { w.network.Isolate(m.name) })); err != nil {
		t.Error(err)
	}
}
