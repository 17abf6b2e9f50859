package simulation

import (
	"sync"
	"testing"

	"github.com/basaltstore/basalt/test/seeds"
)

// TestSoakProgramsOnlyPauseAndLossesAreLoud runs seeds that have every kind of fault.
func TestSoakProgramsOnlyPauseAndLossesAreLoud(t *testing.T) {
	events := map[string]int{}
	var counting sync.Mutex
	seeds.Series{Runs: seedsPerSet, SoakRuns: 30, Workers: 2, Package: "./grid/mount/simulation"}.Run(t, func(seed uint64, dir string) error {
		counts, err := Run(t.Context(), seed, dir)
		counting.Lock()
		defer counting.Unlock()
		for kind, count := range counts {
			events[kind] += count
		}
		return err
	})
	t.Log(events)
}
