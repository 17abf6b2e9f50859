package simulation

import (
	"errors"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/grid/mount/client"
	"github.com/basaltstore/basalt/grid/mount/host"
	"github.com/basaltstore/basalt/test/seeds"
)

// A round nearly always catches its defect. The others are for the evictions that a busy machine puts in its way.
const maxRounds = 40

func TestEachPlantedDefectIsCaught(t *testing.T) {
	lostChange := []error{errUndone, errRefused, errNotReplayed, errNotDurable, errOutdated, errHalfFile}
	for _, plant := range []struct {
		name    string
		defects defects
		round   func(*world)
		// verdicts are the failures that count as catching it. Being stuck never does.
		verdicts []error
	}{
		{"early reply", defects{host: host.Defects{EarlyReply: true}}, (*world).syncAndCrash, lostChange},
		{"no replay", defects{client: client.Defects{NoReplay: true}}, (*world).crash, lostChange},
		{"no wait for the caches", defects{host: host.Defects{NoWait: true}}, func(w *world) { w.cutOffFor(lease) }, []error{errOutdated}},
		{"quiet eviction", defects{client: client.Defects{QuietEvicted: true}}, func(w *world) { w.cutOffUntilEvicted(func() {}) }, []error{errQuiet}},
	} {
		t.Run(plant.name, func(t *testing.T) {
			t.Parallel()
			w, rounds := newWorld(t.Context(), seeds.Number(t, "BASALT_SEED", 0), t.TempDir(), plant.defects), 0
			err := w.run(func() {
				for w.startPrograms(); rounds < maxRounds && w.ctx.Err() == nil; rounds++ {
					w.suffer(mishap{plant.name, plant.round})
					w.await("the programs have looked at their files", w.fleet.Progress(10))
				}
			})
			if !slices.ContainsFunc(plant.verdicts, func(verdict error) bool { return errors.Is(err, verdict) }) {
				t.Fatalf("it is not caught in %d rounds: %v", rounds, err)
			}
			t.Logf("caught in round %d: %.200v", rounds, err)
		})
	}
}

// syncAndCrash stalls the drives for longer than the time between two checkpoints.
func (w *world) syncAndCrash() {
	w.stallDrives()
	w.linger(2 * lease)
	w.crash()
}
