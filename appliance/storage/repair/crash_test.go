package repair_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/chunks/chunkstest"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/disk/pool"
)

func TestPowerCutsAndClientsDuringARebuildLoseNothing(t *testing.T) {
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			b := chunkstest.New(t, enginetest.Options{DriveSize: driveSize, Seed: seed})
			f := &fixture{b, t, b.Setup.Machine, b.Put(slices.Repeat([]int{70000, 100}, 40)...)}
			f.kill("d3")
			f.Repair.Pause()
			var err error
			if seed%2 == 0 {
				_, err = f.Repair.Replace("d3", "new", intake())
			} else {
				_, err = f.Repair.Remove("d3")
			}
			f.Must(err)
			for range 3 {
				f.machine.CutPowerAfter(rng.IntN(400))
				f.Repair.Resume()
				for !f.machine.PowerIsCut() {
					f.replaceOne(rng)
				}
				f.Restart()
			}
			f.settle(pool.OK, 6-int(seed%2))
			f.mustSurvive("d1", "d2")
		})
	}
}

// replaceOne deletes a chunk and writes another. Either may fail, and is then no longer expected.
func (f *fixture) replaceOne(rng *rand.Rand) {
	i := rng.IntN(len(f.written))
	_ = f.Ref(f.written[i], -1)
	f.written = slices.Delete(f.written, i, i+1)
	if c, err := f.TryPut(1+rng.IntN(100000), chunks.Placement{}); err == nil {
		f.written = append(f.written, c)
	}
}
