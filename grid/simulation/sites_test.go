package simulation

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/test/seeds"
)

func worldOfSites(t *testing.T, seed uint64, sites ...string) *world {
	w := newWorld(t.Context(), seed, t.TempDir(), new(Events))
	w.shape, w.sites = shape{len(sites), 2}, sites
	return w
}

func TestAGridLosesTheHeadsSiteAndThenAnother(t *testing.T) {
	t.Parallel()
	for name, sites := range map[string][]string{
		"three sites":             {"east", "east", "west", "west", "north", "north"},
		"two sites and a witness": {"east", "east", "west", "west", witnessSite},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			seed := seeds.Number(t, "BASALT_SEED", uint64(len(sites)))
			err := worldOfSites(t, seed, sites...).run(seed, func(w *world) {
				var first string
				w.withHead(func(h *head) { first = h.process.machine.site })
				faults := siteFaults()
				w.sufferSiteLoss(first, faults[seed%3])
				w.sufferSiteLoss(map[bool]string{true: "west", false: "east"}[first == "east"], faults[(seed+1)%3])
				w.concludeBySite()
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
}

// expectLevels waits until writes and reads at each level are refused exactly as named.
func (w *world) expectLevels(refused map[string]bool) {
	w.onHead(fmt.Sprint("just these are refused: ", refused), func(ctx context.Context, h *head) error {
		for level := record.ConsistencyReadAfterNewWrite; level <= record.ConsistencyAll; level++ {
			at := call("probe")
			at.Consistency = level
			_, written := h.Objects.Put(ctx, at, new(objects.Write), body(make([]byte, 100)))
			_, read := h.Objects.Stat(at)
			for what, err := range map[string]error{"write at ": written, "read at ": read} {
				if what += level.String(); refused[what] && !errors.Is(err, fault.Unavailable) || !refused[what] && err != nil {
					return fmt.Errorf("%s: %w", what, errors.Join(errors.New("the wrong answer"), err))
				}
			}
		}
		return nil
	})
}

func TestConsistencyLevelsRefuseOnlyWhatTheyMust(t *testing.T) {
	t.Parallel()
	err := worldOfSites(t, 1, "east", "east", "west", "west", witnessSite).run(1, func(w *world) {
		w.finish("the clients have stopped", w.stopClients)
		w.expectLevels(nil)
		w.machinesIn(witnessSite)[0].kill()
		w.expectLevels(map[string]bool{"write at all": true, "read at all": true})
		w.heal()
		w.awaitSafe()
		for _, m := range w.machinesIn("west") {
			m.kill()
		}
		w.expectLevels(map[string]bool{"write at all": true, "read at all": true, "write at strong-global": true})
		w.heal()
		w.expectLevels(nil)
	})
	if err != nil {
		t.Error(err)
	}
}

func TestAPoolThatIsReadOnlyWithoutANodeServesReads(t *testing.T) {
	t.Parallel()
	w := newWorld(t.Context(), 0, t.TempDir(), new(Events))
	w.shape = shape{3, 1}
	err := w.run(0, func(w *world) {
		for _, losesHead := range []bool{false, true} {
			w.awaitWhole()
			w.withHead(func(h *head) {
				victim := h.process.machine
				if !losesHead {
					victim = w.other(victim)
				}
				victim.keepServing(true)
				w.isolate(victim)
			})
			// The clients go on trying to write, and the lease that the lost node gave has run out by then.
			w.onHead("the pool is read-only", func(_ context.Context, h *head) error {
				if h.engine.Pool.Writable() == nil {
					return errors.New("it takes writes")
				}
				return nil
			})
			pause.For(w.ctx, 2*lease)
			w.readAll()
			w.heal()
			w.awaitProgress()
		}
		w.checkHistory()
	})
	if err != nil {
		t.Error(err)
	}
}
