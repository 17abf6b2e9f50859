// Package simulation_test runs the simulation on many seeds, without the race
// detector's cost, and shows that it catches bugs that are planted in the core.
package simulation_test

import (
	"testing"

	"github.com/basaltstore/basalt/appliance/simulation"
	"github.com/basaltstore/basalt/test/seeds"
)

func TestSoakNothingAcknowledgedIsLost(t *testing.T) {
	var events simulation.Events
	whole := seeds.Series{First: 1, Runs: 150, SoakRuns: 150, Workers: 4, Package: "./test/simulation"}.Run(t, func(seed uint64, dir string) error {
		return simulation.Run(t.Context(), seed, dir, &events)
	})
	counts := events.Counts()
	if t.Log(counts); !whole { // new seeds may miss a rare event by chance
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
