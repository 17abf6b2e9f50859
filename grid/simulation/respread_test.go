package simulation

import (
	"testing"

	"github.com/basaltstore/basalt/test/seeds"
)

// runRespread runs one seed, or as many as BASALT_RUNS says from BASALT_SEED on.
func runRespread(t *testing.T, prepare, scenario func(*world)) {
	t.Parallel()
	for i := range seeds.Number(t, "BASALT_RUNS", 1) {
		seed := seeds.Number(t, "BASALT_SEED", 0) + i
		w := newWorld(t.Context(), seed, t.TempDir(), new(Events))
		w.shape = shape{nodes: 3, drivesPerNode: 4}
		prepare(w)
		err := w.run(seed, func(w *world) {
			scenario(w)
			w.conclude()
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAConvertedPoolBecomesSafeThroughCrashesAndPartitions(t *testing.T) {
	runRespread(t, func(w *world) { w.converted = true }, (*world).growConverted)
}

func TestAGridChangesItsParityThroughCrashesAndPartitions(t *testing.T) {
	runRespread(t, func(*world) {}, func(w *world) {
		w.changeParity(parity + 1)
		w.changeParity(parity)
	})
}
