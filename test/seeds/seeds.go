// Package seeds chooses the seeds that a simulation's tests run.
package seeds

import (
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Number returns the value of an environment variable, if that is set.
func Number(t *testing.T, variable string, otherwise uint64) uint64 {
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

// Series is the fixed seeds of a simulation.
type Series struct {
	First, Runs uint64
	SoakRuns    uint64 // of new seeds
	Workers     int    // run seeds side by side, since a run mostly waits
	Package     string // for the command that replays a seed
}

// Run runs the series, or new seeds if BASALT_SOAK is set. BASALT_SEED repeats one seed, and
// BASALT_RUNS sets the number of runs. It reports whether it has run all of the fixed seeds.
func (s Series) Run(t *testing.T, run func(seed uint64, dir string) error) (whole bool) {
	first, step, runs := s.First, uint64(1), s.Runs
	if os.Getenv("BASALT_SOAK") != "" {
		first, runs = uint64(time.Now().UnixMicro()), s.SoakRuns
	}
	if os.Getenv("BASALT_SEED") != "" {
		first, step = Number(t, "BASALT_SEED", 0), 0
	}
	runs = Number(t, "BASALT_RUNS", runs)
	var started atomic.Uint64
	var all sync.WaitGroup
	for range s.Workers {
		all.Go(func() {
			for n := started.Add(1); n <= runs && !t.Failed(); n = started.Add(1) {
				seed, dir := first+(n-1)*step, t.TempDir()
				if err := run(seed, dir); err != nil {
					t.Errorf("%v\nreplay: BASALT_SEED=%d go test %s -run TestSoak", err, seed, s.Package)
				}
				if err := os.RemoveAll(dir); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	t.Logf("%d runs from seed %d", runs, first)
	return !t.Failed() && first == s.First && step == 1 && runs >= s.Runs
}
