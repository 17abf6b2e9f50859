package simulation

import (
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/basaltstore/basalt/test/seeds"
)

// TestSoakMountsOnlyPauseWhileTheHeadIsReplaced runs one seed, which is a new one if BASALT_SOAK is set.
func TestSoakMountsOnlyPauseWhileTheHeadIsReplaced(t *testing.T) {
	seed := uint64(0)
	if os.Getenv("BASALT_SOAK") != "" {
		seed = uint64(time.Now().UnixMicro())
	}
	seed = seeds.Number(t, "BASALT_SEED", seed)
	faults := []func(*world, *machine){
		(*world).strandWithHead,
		func(_ *world, m *machine) { m.cutPower() },
		func(_ *world, m *machine) { m.process.etcd.SetCut(true) },
		func(w *world, _ *machine) { w.handOver() },
		func(_ *world, m *machine) { m.kill() },
		(*world).electEarly,
		func(_ *world, m *machine) { m.pause() },
	}
	// Every run has the first three, and one of the others.
	faults = append(faults[:3:3], faults[3+seed%uint64(len(faults)-3)])
	rand.New(rand.NewPCG(seed, 3)).Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })

	var events Events
	w := newWorld(t.Context(), seed, t.TempDir(), &events)
	w.shape = shape{3, 2}
	w.addMounts(seed)
	defer w.mounts.Stop()
	err := w.run(seed, func(w *world) {
		w.mounts.Start()
		w.awaitMounts()
		for _, fault := range faults {
			w.withHead(func(h *head) {
				h.process.machine.keepServing(true)
				fault(w, h.process.machine)
				w.awaitSuccessor(h)
				w.linger(2 * mountLease)
			})
			w.heal()
			w.awaitMounts()
			w.awaitWhole()
		}
		w.concludeMounts()
		w.finish("the clients have stopped", w.stopClients)
		w.checkPool()
		w.checkHistory()
	})
	if err != nil {
		t.Fatalf("%v\nreplay: BASALT_SEED=%d go test ./grid/simulation -run TestSoakMounts", err, seed)
	}
	t.Logf("seed %d: %v", seed, events.Counts())
}
