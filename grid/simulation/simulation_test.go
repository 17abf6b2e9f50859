package simulation

import (
	"testing"

	"github.com/basaltstore/basalt/test/seeds"
)

// workers run seeds side by side, since a run mostly waits for timeouts.
const workers = 3

// TestSoakAGridLosesNothingAndGivesNoOldAnswer runs seeds that have every kind of fault.
func TestSoakAGridLosesNothingAndGivesNoOldAnswer(t *testing.T) {
	var events Events
	seeds.Series{Runs: seedsPerSet, SoakRuns: 30, Workers: workers, Package: "./grid/simulation"}.Run(t, func(seed uint64, dir string) error {
		return Run(t.Context(), seed, dir, &events)
	})
	t.Log(events.Counts())
}

// The old head can't tell the others anything, and its core stays open, but it can still renew its lease in etcd.
func TestAHeadThatReachesNoNodeMakesWayBeforeItsCoreHasClosed(t *testing.T) {
	w := newWorld(t.Context(), 0, t.TempDir(), new(Events))
	if err := w.run(0, replaceHead(func(w *world, m *machine) { w.network.Isolate(m.name) })); err != nil {
		t.Error(err)
	}
}
