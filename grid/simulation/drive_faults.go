package simulation

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

// stallDrive has a drive hold one head's requests while the next takes over.
func (w *world) stallDrive(m *machine) {
	w.driveHarmed.Store(true)
	m.drives.Drive(pick(w.random, m.drives.Paths()...)).Stall()
	w.linger(lease / 2)
	w.etcd.ExpireLeases()
}

// failDrive has a drive die for good. Two are never dead at once.
func (w *world) failDrive(m *machine) {
	if w.mendDrive != nil {
		return
	}
	failed := pick(w.random, m.drives.Paths()...)
	w.driveHarmed.Store(true)
	m.drives.Drive(failed).Die()
	w.mendDrive = func() {
		m.drives.Remove(failed)
		fresh := m.addDrive()
		w.onHead("the drive is replaced", func(_ context.Context, h *head) error {
			return h.replace(device.OnNode(m.name, failed), device.OnNode(m.name, fresh))
		})
		w.trace.note("drive replaced", "%s of %s by %s", failed, m.name, fresh)
	}
}

// dropDrive cuts one drive's power, and has the admin take it back.
func (w *world) dropDrive(m *machine) {
	if w.mendDrive != nil {
		return
	}
	path := pick(w.random, m.drives.Paths()...)
	w.driveHarmed.Store(true)
	m.drives.Drive(path).Die()
	w.mendDrive = func() {
		m.drives.Drive(path).Revive()
		name := device.OnNode(m.name, path)
		w.onHead("the drive is back", func(_ context.Context, h *head) error {
			h.Drives.Fault(h.driveAt(name).ID(), errors.New("its power was cycled")) // it may not have noticed
			_, err := h.Drives.Rejoin(name)
			return err
		})
	}
}

// replace takes the next step, whatever has become of the last, and succeeds once the old drive has left the pool.
func (h *head) replace(oldPath, newPath string) (err error) {
	old, added := h.driveAt(oldPath), h.driveAt(newPath)
	switch {
	case old == nil:
		return nil
	case added == nil:
		_, err = h.Drives.Replace(old.UUID().String(), newPath, pool.Intake{Force: true})
	case !old.Draining():
		_, err = h.Drives.Remove(old.UUID().String())
	}
	return errors.Join(fmt.Errorf("%s is still a member, with the jobs %+v", oldPath, h.Drives.Jobs()), err)
}

func (h *head) driveAt(path string) *pool.Drive {
	for _, d := range h.Drives.Drives() {
		if d.Path() == path {
			return d
		}
	}
	return nil
}
