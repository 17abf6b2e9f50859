package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// changeParity raises the pool's parity above the number of drives that may be harmed, or takes it back to that.
func (w *world) changeParity(ctx context.Context, n *node) error {
	parity := w.parity
	if n.Pool.Parity() == w.parity {
		parity++
	}
	for staying := len(slices.DeleteFunc(slices.Clone(n.Pool.Drives()), (*pool.Drive).Draining)); staying <= w.parity+parity; staying++ {
		if err := w.addDrive(n); err != nil {
			return err
		}
	}
	return w.respread(ctx, n, parity)
}

// respread may be refused while a drive is down or leaving, and may fail while one is harmed.
func (w *world) respread(ctx context.Context, n *node, parity int) error {
	w.trace.note("respread", "from parity %d to %d", n.Pool.Parity(), parity)
	ticket, err := n.Repair.StartRespread(ctx, parity)
	if errors.Is(err, fault.InvalidRequest) {
		return nil
	} else if err != nil {
		return err
	}
	report, err := n.Repair.AwaitRespread(ctx, ticket)
	switch {
	case err != nil && len(w.harmed) > 0:
		return nil
	case err != nil:
		return err
	case report.Lost > 0 || n.Pool.Covered() != parity:
		return fmt.Errorf("the pool has parity %d, and the respread reports %+v", n.Pool.Covered(), report)
	}
	return n.checkParity()
}

// checkParity requires that no stripe of the pool's parity has less than the labels promise.
func (n *node) checkParity() error {
	promised := n.Pool.Covered() // first, since a raise may end meanwhile
	if slices.ContainsFunc(n.Journal.Stripes(), func(s stripe.Stripe) bool { return s.Parity() < promised }) {
		return fmt.Errorf("the pool promises parity %d, and the journal has less", promised)
	}
	for after := chunks.ID(0); ; {
		entries, err := n.Chunks.List(after, 512)
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, e := range entries {
			if after = e.ID; e.Shape.Data == 0 && e.Stripe.Parity() < promised {
				return fmt.Errorf("the pool promises parity %d, and chunk %d has %d", promised, e.ID, e.Stripe.Parity())
			}
		}
	}
}

// convert starts to turn the stopped pool into a grid's, over and over, until the power lasts. No head
// follows, so the rest of the run shows what the conversion has kept.
func (w *world) convert(ctx context.Context) error {
	w.converting = true
	for {
		w.machine.CutPowerAfter(w.random.IntN(30 * w.drives))
		_, _, err := engine.Convert(ctx, w.storage(), pool.UUID{1}, pool.Location{Node: "a"})
		cut := w.machine.PowerIsCut()
		if w.machine.Crash(); !cut {
			w.trace.note("conversion", "")
			return err
		}
		w.trace.note("cut in conversion", "%v", err)
	}
}
