package simulation

import (
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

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

// TestSoakProgramsOnlyPauseAndLossesAreLoud runs seeds that have every kind of fault, or new ones if
// BASALT_SOAK is set. BASALT_SEED repeats one seed, and BASALT_RUNS sets the number of runs.
func TestSoakProgramsOnlyPauseAndLossesAreLoud(t *testing.T) {
	const workers = 2 // a run mostly waits for leases
	first, step, runs := uint64(0), uint64(1), uint64(seedsPerSet)
	if os.Getenv("BASALT_SOAK") != "" {
		first, runs = uint64(time.Now().UnixMicro()), 30
	}
	if os.Getenv("BASALT_SEED") != "" {
		first, step = number(t, "BASALT_SEED", 0), 0
	}
	runs = number(t, "BASALT_RUNS", runs)
	events := map[string]int{}
	var counting sync.Mutex
	var started atomic.Uint64
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for run := started.Add(1); run <= runs && !t.Failed(); run = started.Add(1) {
				seed, dir := first+(run-1)*step, t.TempDir()
				counts, err := Run(t.Context(), seed, dir)
				if err != nil {
					t.Errorf("%v\nreplay: BASALT_SEED=%d go test ./grid/mount/simulation -run TestSoak", err, seed)
				}
				if err := os.RemoveAll(dir); err != nil {
					t.Error(err)
				}
				counting.Lock()
				for kind, count := range counts {
					events[kind] += count
				}
				counting.Unlock()
			}
		})
	}
	all.Wait()
	t.Logf("%d runs from seed %d: %v", runs, first, events)
}
