package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// convert makes a single machine's pool of the drives, and converts it. The power is cut until an attempt outlasts it.
func (m *machine) convert(grid pool.UUID, options pool.FormatOptions) (root []byte, epoch uint64, err error) {
	w := m.world
	config := engine.Config{Drives: engine.Drives{Queue: m.drives}, Paths: m.drives.Paths(), Memory: memoryBytes}
	if _, err := engine.Format(w.ctx, config.Drives, options); err != nil {
		return nil, 0, err
	}
	for {
		m.drives.CutPowerAfter(w.random.IntN(30 * len(config.Paths)))
		root, epoch, err = engine.Convert(w.ctx, config, grid, pool.Location{Node: m.name})
		cut := m.drives.PowerIsCut()
		if m.drives.Crash(); !cut {
			return root, epoch, err
		}
		w.trace.note("cut in conversion", "%v", err)
	}
}

// disrupt strikes with a crash or a partition, and heals it without waiting for the grid to cope. A converted
// pool can't do without its first node yet, so no takeover has to succeed meanwhile.
func (w *world) disrupt() {
	kinds := []string{"isolation", "split", "one-way partition", "early election", "kill", "power cut", "power cut of all", "cascade"}
	fault := pick(w.random, slices.DeleteFunc(mishaps(), func(m mishap) bool { return !slices.Contains(kinds, m.name) })...)
	w.driveHarmed.Store(true)
	w.inject(fault)
	w.linger(3 * lease)
	w.heal()
	w.awaitProgress()
}

// growConverted has the other nodes join a converted pool that has taken writes, and disrupts the respread that follows.
func (w *world) growConverted() {
	first := w.machines[0]
	first.cutPower()
	first.start()
	for range 20 {
		w.awaitProgress()
	}
	w.onHead("the only node counts as unsafe", func(_ context.Context, h *head) error {
		if s := h.Drives.Status(); s.Margin.Domain || s.Unsafe == 0 {
			return fmt.Errorf("it can lose %+v, with %d bytes unsafe", s.Margin, s.Unsafe)
		}
		return nil
	})
	w.snapshot()
	for _, m := range w.machines[1:] {
		m.join(first)
	}
	for _, m := range w.machines[1:] {
		m.start()
	}
	w.onHead("another node has drives in the pool", func(_ context.Context, h *head) error {
		if len(h.Drives.Drives()) == w.shape.drivesPerNode {
			return errors.New("none has")
		}
		return nil
	})
	w.disrupt()
	w.disrupt()
	w.awaitSpread(parity)
}

// changeParity starts a change, and disrupts it.
func (w *world) changeParity(to int) {
	w.awaitWhole()
	w.trace.note("parity", "%d", to)
	w.onHead("the change of parity has begun", func(ctx context.Context, h *head) error {
		_, err := h.Drives.StartRespread(ctx, to)
		return err
	})
	w.disrupt()
	w.awaitSpread(to)
}

// awaitSpread waits until the grid has, by itself, given every stripe this parity and its full width.
func (w *world) awaitSpread(want int) {
	w.awaitWhole()
	w.onHead("every stripe is as a new one would be", func(_ context.Context, h *head) error {
		entries, err := h.engine.Chunks.List(0, 1<<20)
		err = errors.Join(err, h.engine.Journal.Survey(func(s stripe.Stripe, shape stripe.Shape) {
			entries = append(entries, chunks.Entry{Stripe: s, Shape: shape})
		}))
		for _, e := range entries {
			if s := e.Stripe; s.Parity() != want || s.Data != h.engine.Stripes.Width(s.Size, e.Shape) {
				return fmt.Errorf("a stripe of %d bytes is %d+%d", s.Size, s.Data, s.Parity())
			}
		}
		if s := h.Drives.Status(); s.Margin.Drives != want || !s.Margin.Domain || s.Unsafe > 0 {
			return fmt.Errorf("it can lose %+v, with %d bytes unsafe", s.Margin, s.Unsafe)
		}
		return err
	})
}
