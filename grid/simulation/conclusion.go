package simulation

import (
	"context"
	"fmt"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// conclude shows that a healed grid has all its data, and can do without any one node.
func (w *world) conclude() {
	w.onHead("the ring has been filled", func(_ context.Context, h *head) error {
		if records := h.engine.Store.Stats().Records; records*device.BlockSize < ringBytes {
			return fmt.Errorf("there have been only %d records", records)
		}
		return nil
	})
	w.trace.note("conclusion", "")
	w.finish("the clients have stopped", w.stopClients)
	for _, i := range w.random.Perm(len(w.machines)) {
		w.readWithout(w.machines[i])
	}
	w.checkPool()
	w.checkHistory()
}

// awaitWhole waits until every drive is back by itself, and nothing is left to repair.
func (w *world) awaitWhole() {
	w.onHead("the pool is whole", func(ctx context.Context, h *head) error {
		if err := h.whole(); err != nil {
			return err
		}
		if err := h.Drives.WaitIdle(ctx); err != nil {
			return fmt.Errorf("the jobs are %+v: %w", h.Drives.Jobs(), err)
		}
		return h.whole()
	})
}

func (h *head) whole() error {
	drives, w := h.Drives.Drives(), h.process.machine.world
	for _, d := range drives {
		if !d.Up() {
			return fmt.Errorf("%s is down: %s", d, d.Reason())
		}
	}
	tooSmallToLoseANode := w.drives()-w.shape.drivesPerNode <= parity
	if health := h.Drives.Health(); len(drives) != w.drives() || health != pool.OK && (health != pool.Degraded || !tooSmallToLoseANode) {
		return fmt.Errorf("it has %d drives, and is %s", len(drives), health)
	}
	return h.engine.Store.CheckLease()
}

// readWithout has a new head, whose caches are empty, read everything while a node is off.
func (w *world) readWithout(m *machine) {
	w.awaitWhole()
	w.trace.note("read without", "%s", m.name)
	m.cutPower()
	w.handOver()
	w.readAll()
	w.onHead("the index is verified", func(ctx context.Context, h *head) error {
		return w.send(ctx, h, "verify the index", h.engine.Store.Verify)
	})
	m.start()
}

func (w *world) readAll() {
	for folder := range folders {
		w.onHead("everything is read", func(ctx context.Context, h *head) error {
			_, err := w.ask(ctx, h, request{verb: list, folder: folder})
			for key := 0; key < keysPerFolder && err == nil; key++ {
				_, err = w.ask(ctx, h, request{verb: get, folder: folder, key: key})
			}
			return err
		})
	}
}

// checkPool runs the core's check and a scrub. No drive has ever been damaged, so there must be nothing to repair.
func (w *world) checkPool() {
	w.awaitWhole()
	w.onHead("the pool is checked", func(ctx context.Context, h *head) error {
		changed := h.Drives.Changed()
		if err := h.whole(); err != nil {
			return err
		}
		problems, err := h.Check(ctx)
		if err != nil {
			return err
		}
		report, err := h.Drives.Scrub(ctx)
		if err != nil {
			return err
		}
		if problems == nil && (report.Lost+report.Unrepaired+report.Repaired > 0 || report.Problem != "") {
			problems = fmt.Errorf("the scrub reports %+v", report)
		}
		select {
		case <-changed: // A node may have been away, so it is done again.
		default:
			if problems != nil && h.term.Err() == nil {
				w.fail(fmt.Errorf("%w: %w", errDamage, problems))
			}
		}
		return problems
	})
}
