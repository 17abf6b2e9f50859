// Package simulation_test runs the simulation on many seeds, without the race
// detector's cost, and shows that it catches bugs that are planted in the core.
package simulation_test

import (
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/simulation"
)

const (
	seeds = 150
	// workers run seeds side by side, since a run often waits for a timer or the state directory.
	workers = 4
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

// TestSoakNothingAcknowledgedIsLost runs fixed seeds, or new ones if BASALT_SOAK is
// set. BASALT_SEED repeats one seed, and BASALT_RUNS sets the number of runs.
func TestSoakNothingAcknowledgedIsLost(t *testing.T) {
	first, step := uint64(1), uint64(1)
	if os.Getenv("BASALT_SOAK") != "" {
		first = uint64(time.Now().UnixMicro())
	}
	if os.Getenv("BASALT_SEED") != "" {
		first, step = number(t, "BASALT_SEED", 0), 0
	}
	runs := number(t, "BASALT_RUNS", seeds)
	var events simulation.Events
	var started atomic.Uint64
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for run := started.Add(1); run <= runs && !t.Failed(); run = started.Add(1) {
				seed, dir := first+(run-1)*step, t.TempDir()
				if err := simulation.Run(t.Context(), seed, dir, &events); err != nil {
					t.Errorf("%v\nreplay: BASALT_SEED=%d go test ./test/simulation -run TestSoak", err, seed)
				}
				if err := os.RemoveAll(dir); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	counts := events.Counts()
	t.Logf("%d runs from seed %d: %v", runs, first, counts)
	if t.Failed() || first != 1 || step == 0 || runs < seeds { // new seeds may miss a rare event by chance
		return
	}
	for _, kind := range []string{
		"cut in format", "cut in recovery", "cut in service", "cut in snapshot", "cut in heal", "cut in scrub", "cut in move", "kill",
		"cut in parity", "cut in conversion",
		"drive dies", "drive hangs", "drive lies", "drive rolled back", "rot", "drive returns", "replace drive",
		"index rolled back", "index spoilt", "index rebuilt", "full", "unacknowledged write undone", "complete upload", "mirrored",
		"locked out", "bypass governance", "over quota", "read from the cloud", "degraded with every feature", "rebuild with every feature",
	} {
		if counts[kind] == 0 {
			t.Errorf("no run came to %q", kind)
		}
	}
}
