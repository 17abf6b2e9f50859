package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
)

// administer does an admin's work, and fate's, beside the clients.
func (w *world) administer(ctx context.Context, n *node) (err error) {
	for range w.random.IntN(5) {
		time.Sleep(time.Duration(w.random.IntN(3000)) * time.Microsecond)
		if w.machine.PowerIsCut() {
			return nil
		}
		doing := pick(w.random, "snapshot", "snapshot", "harm", "harm", "heal", "heal", "scrub", "add", "remove", "move", "move", "respread", "parity", "parity")
		if w.tight && doing != "snapshot" {
			doing = "scrub"
		}
		switch doing {
		case "snapshot":
			w.trace.note("snapshot", "")
			err = n.Store.Snapshot(ctx)
		case "harm":
			w.harm()
		case "heal":
			err = w.heal(ctx, n)
		case "scrub":
			err = w.scrub(ctx, n)
		case "move":
			err = w.curate(ctx, n)
		case "respread":
			err = w.respread(ctx, n, n.Pool.Parity())
		case "parity":
			err = w.changeParity(ctx, n)
		case "add":
			err = w.addDrive(n)
		case "remove":
			err = w.removeDrive(n)
		}
		if err != nil && w.machine.PowerIsCut() {
			w.trace.note("cut in "+doing, "%v", err)
			return nil
		} else if err != nil {
			return fmt.Errorf("%s: %w", doing, err)
		}
	}
	return nil
}

func (w *world) intake() pool.Intake {
	return pool.Intake{ImageSize: pick(w.random, w.driveSize, 2*w.driveSize)}
}

func (w *world) addDrive(n *node) error {
	path := w.newPath()
	w.trace.note("add drive", "%s", path)
	_, err := n.Repair.Add(pool.NewDrive{Path: path}, w.intake())
	return err
}

// removeDrive drains a drive, if enough stay for the pool to take writes with parity of them down.
func (w *world) removeDrive(n *node) error {
	staying := slices.DeleteFunc(slices.Clone(n.Pool.Drives()), (*pool.Drive).Draining)
	if len(staying) <= w.parity+n.Pool.Parity()+1 {
		return nil
	}
	d := pick(w.random, staying...)
	w.trace.note("remove drive", "%s", d)
	_, err := n.Repair.Remove(d.UUID().String())
	return err
}

func (w *world) scrub(ctx context.Context, n *node) error {
	w.trace.note("scrub", "")
	report, err := n.Repair.Scrub(ctx)
	if err == nil && (report.Lost > 0 || len(w.harmed) == 0 && (report.Problem != "" || report.Unrepaired > 0)) {
		err = fmt.Errorf("the scrub reports %+v", report)
	}
	return err
}

// heal takes back or replaces the harmed drives and scrubs, after which any parity drives may go.
func (w *world) heal(ctx context.Context, n *node) error {
	w.trace.note("heal", "%v", w.harmed)
	w.cure()
	for _, d := range n.Pool.Drives() {
		if w.harmed[d.Path()] {
			n.Pool.Fault(d.ID(), errors.New("its power was cycled"))
		}
	}
	for _, d := range n.Pool.Drives() {
		if err := w.revive(n, d); err != nil {
			return err
		}
	}
	if err := n.Repair.WaitIdle(ctx); err != nil {
		return fmt.Errorf("rebuild: %w", err)
	}
	if !n.Pool.Spread() {
		if err := w.respread(ctx, n, n.Pool.Parity()); err != nil {
			return err
		}
	}
	report, err := n.Repair.Scrub(ctx)
	if health := n.Pool.Health(); err != nil || report.Lost+report.Unrepaired > 0 || report.Problem != "" || health != pool.OK {
		return errors.Join(fmt.Errorf("the pool is %s, and the scrub reports %+v", health, report), err)
	}
	if w.machine.PowerIsCut() {
		return errors.New("the scrub may not have been finished")
	}
	for _, path := range w.machine.Paths() {
		if !slices.ContainsFunc(n.Pool.Drives(), func(d *pool.Drive) bool { return d.Path() == path }) {
			w.machine.Remove(path)
		}
	}
	clear(w.harmed)
	return nil
}

// revive brings a member that is down back, or replaces it.
func (w *world) revive(n *node, d *pool.Drive) error {
	if d.Up() || d.Draining() {
		return nil
	}
	if _, err := n.Pool.Rejoin(d.Path()); err == nil || w.machine.PowerIsCut() {
		w.trace.note("drive returns", "%s", d)
		return err
	}
	path := w.newPath()
	w.trace.note("replace drive", "%s by %s", d, path)
	if w.hasAll() {
		w.trace.events.add("rebuild with every feature")
	}
	_, err := n.Repair.Replace(d.UUID().String(), path, w.intake())
	return err
}
